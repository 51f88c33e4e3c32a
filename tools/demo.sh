#!/usr/bin/env bash
# Install kaldi-bayes into .venv and run it on the synthetic toy experiment. Needs only Python.
# Usage: tools/demo.sh [options of egs/toy/s5/run.sh]
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/venv.sh

use_venv --editable .
cd egs/toy/s5
exec ./run.sh "$@"
