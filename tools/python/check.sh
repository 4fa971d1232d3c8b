#!/bin/sh
# Installs the package and its test tools in a virtual environment under the target directory, then
# lints and type-checks all Python in the repository and runs the package's tests.
# Arguments go to pytest. The extension is built in the dev profile, unless PROFILE=release.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "${CARGO_TARGET_DIR:=$root/target}"
CARGO_TARGET_DIR=$(cd "$CARGO_TARGET_DIR" && pwd)
export CARGO_TARGET_DIR
venv=$CARGO_TARGET_DIR/python-venv
cd "$root"

[ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
PATH=$venv/bin:$PATH
# Compile modules to bytecode on first import instead of at installation, since most are never imported.
unset PYTHONDONTWRITEBYTECODE
pip install --quiet --no-compile --requirement tools/python/requirements-check.txt
MATURIN_PEP517_ARGS="--profile ${PROFILE:-dev}" \
    pip install --quiet --no-build-isolation --force-reinstall ./tools/python

ruff check .
ruff format --check tools/python
# Run mypy once for each program, because different programs have modules with the same name.
mypy --config-file tools/python/pyproject.toml tools/python/package/vfar tools/python/time_*.py
for program in tools/*/ tools/*.py; do
    if [ "$program" != tools/python/ ] && find "$program" -name '*.py' 2>/dev/null | grep -q .; then
        mypy --config-file tools/python/pyproject.toml "$program"
    fi
done
python -m mypy.stubtest --mypy-config-file tools/python/pyproject.toml vfar._native
pytest tools/python/tests "$@"
