#!/usr/bin/env bash
# Install kaldi-bayes into .venv and run it on the synthetic toy experiment. It needs only Python.
# Usage: tools/demo.sh
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/venv.sh

use_venv --editable '.[audio]'
cd egs/toy/s5
./align_corpus.sh
./transcribe.sh
exec ./run.sh
