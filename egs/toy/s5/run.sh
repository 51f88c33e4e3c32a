#!/usr/bin/env bash
# Adapt two small Kaldi systems to each test utterance. The speech is synthetic, so this shows
# that things run, and is no evidence of accuracy. It needs kaldi-bayes on PATH, and no Kaldi.
set -euo pipefail
cd "$(dirname "$0")"

echo "== exp/tri2, a speaker-independent system: Bayesian MLLR"
kaldi-bayes train-prior data/train data/lang exp/tri2 exp/tri2_bayes
kaldi-bayes rescore data/lang data/test exp/tri2/decode_test exp/tri2_bayes/decode_test

echo "== exp/tri3, a SAT system, from its speaker-independent pass: Bayesian fMLLR"
kaldi-bayes train-prior --transform=fmllr data/train data/lang exp/tri3 exp/tri3_bayes
kaldi-bayes rescore data/lang data/test exp/tri3/decode_test.si exp/tri3_bayes/decode_test
