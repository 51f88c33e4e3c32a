#!/usr/bin/env bash
# Install kaldi-bayes into .venv and run it on the synthetic toy experiment. It needs only Python.
# Where there is micromamba, mamba or conda, it also installs Kaldi's programs into .kaldi, so that
# it can decode. Usage: tools/demo.sh
set -euo pipefail
cd "$(dirname "$0")/.."
. tools/venv.sh
. tools/kaldi.sh

use_venv --editable '.[audio]'
use_kaldi || echo "Kaldi's programs could not be installed, so the demo goes on without them." >&2
cd egs/toy/s5
./align_corpus.sh
exec ./run.sh
