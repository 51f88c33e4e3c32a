#!/usr/bin/env bash
# Run this checkout with Windows's Python under Wine, and compare its results with Linux's.
#
# Usage: tools/wine.sh <experiment-dir> [<work-dir>]
#
# The experiment holds `corpus`, `mfa/libri.dict` and `mfa/libri.zip`. Windows's Python, the
# compiled kernels and the results stay in the work directory, which is build/wine by default.
# It needs Debian's wine and wine64, micromamba, and a `python` of 3.11 or later that has our
# requirements with the extra `audio`.
set -euo pipefail

if [ $# -lt 1 ] || [ $# -gt 2 ]; then
  echo "Usage: $0 <experiment-dir> [<work-dir>]" >&2 && exit 1
fi
root=$(realpath "$(dirname "$0")/..")
experiment=$(realpath -e "$1")
work=$(realpath -m "${2:-$root/build/wine}")
version=3.11
for program in wine micromamba python; do
  command -v "$program" >/dev/null || { echo "$0: $program is not on PATH" >&2 && exit 1; }
done
cd "$root"
mkdir -p "$work"

if [ ! -e "$work/python/python.exe" ]; then
  micromamba create --quiet --yes --prefix "$work/python" --platform win-64 \
    --override-channels --channel conda-forge "python=$version"
fi

# Linux's pip would judge a marker such as sys_platform for Linux, so markers are left out.
# On Windows, tqdm and pytest ask for colorama by such a marker.
requirements=$(python -c '
import tomllib
with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
for each in project["dependencies"], project["optional-dependencies"]["audio"]:
    print(*(line.partition(";")[0] for line in each), sep="\n")
print("pytest\ncolorama")')
if [ "$requirements" != "$(cat "$work/python/requirements.txt" 2>/dev/null)" ]; then
  rm -rf "$work/python/Lib/site-packages"
  python -m pip install --quiet --disable-pip-version-check --no-compile --only-binary=:all: \
    --platform win_amd64 --python-version "$version" --target "$work/python/Lib/site-packages" \
    --requirement <(echo "$requirements")
  echo "$requirements" >"$work/python/requirements.txt"
fi

# Wine calls the root Z:. Its Python needs pipes for standard streams, and Microsoft's C library.
windows_python() {
  : | WINEPREFIX=$work/prefix WINEDEBUG=-all WINEDLLOVERRIDES='ucrtbase=n,b;mscoree,mshtml=' \
    PYTHONPATH=Z:$root NUMBA_CACHE_DIR=Z:$work/kernels LC_ALL=C.UTF-8 PYTHONDONTWRITEBYTECODE='' \
    wine "$work/python/python.exe" "$@" 2>&1 | cat
}

rm -rf "$work/results"
echo "== Jobs, locks, Ctrl-C, files and pipes under Wine"
windows_python -m pytest --quiet --noconftest -p no:cacheprovider tests/test_system.py \
  tests/test_stopping.py -k 'test_system or test_a_signal'
echo "== The commands and the classes on Linux"
PYTHONPATH=$root python -m tools.systems run "$experiment" "$work/results/linux"
echo "== The same under Wine"
windows_python -m tools.systems run "Z:$experiment" "Z:$work/results/wine"
echo "== Their differences"
PYTHONPATH=$root python -m tools.systems compare "$work/results/linux" "$work/results/wine"
