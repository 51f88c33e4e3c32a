#!/usr/bin/env bash
# Install kaldi-bayes and what its tests need into .venv, and run them. Needs only Python.
# Usage: tools/test.sh [options of pytest]
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/venv.sh

use_venv --editable '.[test]'
exec python -m pytest "$@"
