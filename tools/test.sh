#!/usr/bin/env bash
# Installs the Debian packages that some tests need and, unless given --install-only, runs every test.
set -euo pipefail
cd "$(dirname "$0")/.."

missing=()
need() { command -v "$1" >/dev/null || [ -x "/usr/sbin/$1" ] || missing+=("$2"); }
need cc build-essential
need fusermount3 fuse3
need nginx nginx-light
need openssl openssl
need python3 python3
need rg ripgrep
need zstd zstd
python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
if [ ${#missing[@]} -gt 0 ] && command -v apt-get >/dev/null; then
    root=()
    [ "$(id -u)" = 0 ] || root=(sudo)
    "${root[@]}" apt-get update -qq
    "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
elif [ ${#missing[@]} -gt 0 ]; then
    echo "test.sh: some tests need these, or their like: ${missing[*]}" >&2
fi
[ "${1:-}" != --install-only ] || exit 0

cargo test --locked
python3 tools/fixtures check
# The program that the tests have just built spares the Python tests a second build.
VFAR=$(realpath "${CARGO_TARGET_DIR:-target}/debug/vfar") tools/python/check.sh
