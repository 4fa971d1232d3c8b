#!/bin/sh
# Checks that `cargo install` gives a binary that packs and mounts outside the checkout, both from a
# git URL (so it tests what is committed) and from the output of `cargo package`.
#
# Arguments go to `cargo install`. `--debug` reuses what `cargo test` has built.
set -eu

checkout=$(cd "$(dirname "$0")/.." && pwd)
target=$(realpath -m "${CARGO_TARGET_DIR:-$checkout/target}")
export CARGO_TARGET_DIR="$target"
work=$(mktemp -d)
vfar=false

clean_up() {
    "$vfar" umount --lazy "$work/mount" 2>/dev/null || true
    rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 2' HUP INT TERM

# Installs below the directory named first, and uses the result.
check() {
    way=$1
    shift
    cargo install --locked --root "$work/$way" "$@"
    vfar=$work/$way/bin/vfar
    "$vfar" pack -o "$way.vfa" -C corpus .
    "$vfar" mount "$way.vfa" mount
    diff -r corpus mount
    "$vfar" umount mount
    echo "ok: installed from $way, vfar packs and mounts"
}

cd "$work"
mkdir -p corpus/directory mount
seq 200000 > corpus/directory/numbers.txt
ln -s directory/numbers.txt corpus/link

check git --git "file://$checkout" --rev "$(git -C "$checkout" rev-parse HEAD)" vfar "$@"

cargo package --locked --no-verify --allow-dirty --manifest-path "$checkout/Cargo.toml"
version=$("$vfar" --version | cut -d ' ' -f 2)
tar -xf "$target/package/vfar-$version.crate"
check package --path "vfar-$version" "$@"
