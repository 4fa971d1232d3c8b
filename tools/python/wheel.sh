#!/bin/sh
# Builds a wheel for Python 3.11 or later on any Linux with glibc 2.28 or later. The wheel includes the `vfar`
# command. The script then tests it in a fresh environment without Rust, and prints its path.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-$root/target}")
export CARGO_TARGET_DIR
tools=$CARGO_TARGET_DIR/wheel-venv wheels=$CARGO_TARGET_DIR/dist
target=$(uname -m)-unknown-linux-gnu glibc=28
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 2' HUP INT TERM

[ -x "$tools/bin/pip" ] || python3 -m venv "$tools"
"$tools/bin/pip" install --quiet auditwheel cargo-zigbuild maturin wheel ziglang
PATH=$tools/bin:$PATH

# Zig links against the symbols of an old glibc, so no manylinux container is needed.
cd "$root"
cargo zigbuild --release --locked --config 'profile.release.strip=true' --target "$target.2.$glibc"
maturin build --release --locked --config 'profile.release.strip=true' --zig --target "$target" \
    --compatibility "manylinux_2_$glibc" --manifest-path tools/python/Cargo.toml --out "$work/bare"

cd "$work"
wheel unpack --dest unpacked bare/*.whl
name=$(ls unpacked)
install -D "$CARGO_TARGET_DIR/$target/release/vfar" "unpacked/$name/$name.data/scripts/vfar"
mkdir whole
wheel pack --dest-dir whole "unpacked/$name"
needed=$(auditwheel show whole/*.whl | tr -d '\n' | sed -n 's/.*platform tag: *"manylinux_2_\([0-9]*\)_.*/\1/p')
if [ "${needed:-99}" -gt "$glibc" ]; then
    echo "wheel.sh: the wheel needs more than glibc 2.$glibc" >&2
    exit 1
fi

python3 -m venv fresh
env -i PATH="$work/fresh/bin" /bin/sh -eu <<'CHECK'
pip install --quiet --no-index whole/*.whl
python - <<'PYTHON'
import subprocess, vfar

with vfar.Writer("a.vfa", index=True) as writer:
    writer.add_lines("numbers", map(str, range(100_000)))
assert vfar.dataset("a.vfa")[54_321] == b"54321"
assert subprocess.check_output(["vfar", "grep", "-x", "54321", "a.vfa"]) == b"numbers:54321\n"
assert subprocess.check_output(["vfar", "--version"], text=True).split() == ["vfar", vfar.__version__]
PYTHON
CHECK

mkdir -p "$wheels"
cp whole/*.whl "$wheels"
echo "$wheels/$(ls whole)"
