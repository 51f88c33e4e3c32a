#!/usr/bin/env bash
# Bayesian adaptation for Kaldi's egs/mini_librispeech/s5. Copy this into that recipe's local/, and
# run it after stage 8 of run.sh. It decodes with MAP, VB and VB with a DMT, applies the large LM,
# and ends with a table beside the recipe's own results.
#
# Options go on to local/bayes/run_bayes.sh, such as --stage 4, --dmt false or --cmd run.pl.

words=("$@") && set --
# shellcheck source=/dev/null
. ./cmd.sh && . ./path.sh
set -eo pipefail

kaldi-bayes link-recipe
# The lexicon changes after exp/tri3b is trained, so the alignments are the later ones.
exec local/bayes/run_bayes.sh --cmd "${decode_cmd:-run.pl}" --prefix exp/tri3b \
  --small-lang data/lang_test_tgsmall --large-lang data/lang_test_tglarge "${words[@]}" \
  data/train_clean_5 data/lang exp/tri3b_ali_train_clean_5 exp/tri3b/graph_tgsmall data/dev_clean_2
