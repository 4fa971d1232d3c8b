#!/bin/sh
# Runs the decoders' unit tests, and every fuzzer seed, under AddressSanitizer.
# Arguments replace the list of tests.
set -eu
cd "$(dirname "$0")/.."

# The first variable lets a stable toolchain use the sanitizer. Naming the target keeps the sanitizer out of
# build scripts and macros, and keeps this build apart from the ordinary one.
export RUSTC_BOOTSTRAP=1 RUSTFLAGS="-Zsanitizer=address"
target=$(rustc -vV | sed -n 's/^host: //p')
[ $# -gt 0 ] || set -- codec::bits:: codec::decode:: codec::dictionary:: codec::papers:: fuzz::
cargo test --locked --lib --no-default-features --target "$target" -- "$@"
