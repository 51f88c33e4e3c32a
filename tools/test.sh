#!/usr/bin/env bash
# Install kaldi-bayes and what its tests need into .venv, and run them. Needs only Python.
# Usage: tools/test.sh [options of pytest]. They run on up to four cores; -n0 gives one process.
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/venv.sh

use_venv --editable '.[test]'
exec python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal "$@"
