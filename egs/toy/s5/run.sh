#!/usr/bin/env bash
# Adapt a small Kaldi SAT system to its test speakers, and compare the result with Kaldi's. The
# speech is synthetic, so this shows that things run, and is no evidence of accuracy on real speech.
# It needs kaldi-bayes on PATH. Decoding needs Kaldi's programs too, and is left out without them.
set -euo pipefail
cd "$(dirname "$0")"

results=()

run() {
  printf '\n$ %s\n' "$*"
  "$@"
}

# Note the error rate of the decode directory $1, under the heading $2.
note() {
  local wer
  read -r _ wer _ <"$1/scoring_kaldi/best_wer"
  results+=("$(printf '%6s  %s' "$wer" "$2")")
}

# Score a copy of the lattices that Kaldi left in exp/tri3/$1, so that those stay as they are.
note_kaldi() {
  local copy=exp/baselines_bayes/$1
  mkdir -p "$copy"
  cp exp/tri3/"$1"/{lat.*.gz,num_jobs} "$copy"
  kaldi-bayes score data/test exp/tri3/graph "$copy" >/dev/null
  note "$copy" "$2"
}

echo "== Score the lattices that Kaldi's own script made"
note_kaldi decode_test.si "Kaldi, with no adaptation"
note_kaldi decode_test "Kaldi's steps/decode_fmllr.sh"

if command -v latgen-faster-mapped >/dev/null; then
  printf '\n== Decode with the model alone, in place of steps/decode_fmllr.sh'
  run kaldi-bayes decode exp/tri3/graph data/test exp/tri3/decode_test_bayes
  note exp/tri3/decode_test_bayes "kaldi-bayes decode, with the model alone"

  printf '\n== Learn how the training speakers vary, and decode again'
  run kaldi-bayes train-prior data/train data/lang exp/tri3 exp/tri3_bayes
  run kaldi-bayes decode exp/tri3/graph data/test exp/tri3_bayes/decode_test
  note exp/tri3_bayes/decode_test "kaldi-bayes decode, after train-prior"
  advice=
else
  printf '\n== Without Kaldi, rescore its unadapted lattices with the model alone'
  run kaldi-bayes rescore --block=speaker data/lang data/test exp/tri3/decode_test.si \
    exp/tri3/rescore_test_bayes
  note exp/tri3/rescore_test_bayes "kaldi-bayes rescore, with the model alone"

  printf '\n== Learn how the training speakers vary, and rescore again'
  run kaldi-bayes train-prior data/train data/lang exp/tri3 exp/tri3_bayes
  run kaldi-bayes rescore --block=speaker data/lang data/test exp/tri3/decode_test.si \
    exp/tri3_bayes/rescore_test
  note exp/tri3_bayes/rescore_test "kaldi-bayes rescore, after train-prior"
  advice="
decode was left out, because Kaldi's latgen-faster-mapped is not on PATH. Rescoring can only choose
among the unadapted hypotheses, whereas decode searches again, as Kaldi's script does. To run it,
install micromamba, mamba or conda and run tools/demo.sh, which then installs Kaldi's programs."
fi

printf '\n== Word error rates on synthetic speech, in %%. Differences under 0.8 are noise.\n'
printf '%s\n' "${results[@]}" ${advice:+"$advice"}
