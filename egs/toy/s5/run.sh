#!/usr/bin/env bash
# Adapt two small Kaldi systems to their test speakers. The speech is synthetic, so this shows that
# things run, and is no evidence of accuracy. It needs kaldi-bayes on PATH. Decoding needs Kaldi's
# programs too, and is left out without them.
set -euo pipefail
cd "$(dirname "$0")"

echo "== exp/tri3, a SAT system: learn how its speakers vary"
kaldi-bayes train-prior data/train data/lang exp/tri3 exp/tri3_bayes

echo "== Decode, in place of steps/decode_fmllr.sh"
if command -v latgen-faster-mapped >/dev/null; then
  kaldi-bayes decode exp/tri3/graph data/test exp/tri3_bayes/decode_test
else
  echo "Left out: Kaldi's latgen-faster-mapped is not on PATH. conda-forge's kaldi package has it."
fi

echo "== Rescore the recipe's own first pass, which needs no Kaldi: each utterance on its own"
kaldi-bayes rescore data/lang data/test exp/tri3/decode_test.si exp/tri3_bayes/rescore_test

echo "== The same for exp/tri2, a speaker-independent system"
kaldi-bayes train-prior data/train data/lang exp/tri2 exp/tri2_bayes
kaldi-bayes rescore data/lang data/test exp/tri2/decode_test exp/tri2_bayes/decode_test
