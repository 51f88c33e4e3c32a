#!/usr/bin/env bash
# Adapt a small Kaldi SAT system to its test speakers, and compare the result with Kaldi's. The
# speech is synthetic, so this shows that things run, and is no evidence of accuracy on real speech.
# It needs only kaldi-bayes on PATH: Kaldi's lattices come with the experiment.
set -euo pipefail
cd "$(dirname "$0")"

results=()

run() {
  printf '\n$ %s\n' "$*"
  "$@"
}

# Score the lattices of data/$1 in $2, and note their error rate under the heading $3.
note() {
  local wer
  kaldi-bayes score "data/$1" exp/tri3/graph "$2" >/dev/null 2>"$2/score.log" ||
    { cat "$2/score.log" >&2 && exit 1; }
  read -r _ wer _ <"$2/scoring_kaldi/best_wer"
  results+=("$(printf '%7s  %s' "$wer" "$3")")
}

# Do the same for a copy of the lattices that Kaldi left in $2, so that those stay as they are.
note_kaldi() {
  local copy=exp/baselines_bayes/${2##*/}
  mkdir -p "$copy"
  cp "$2"/{lat.*.gz,num_jobs} "$copy"
  note "$1" "$copy" "$3"
}

printf '\n== Decode each speaker with the model alone, in place of steps/decode_fmllr.sh'
results+=("Six utterances for each speaker:")
note_kaldi test exp/tri3/decode_test.si "Kaldi, with no adaptation"
note_kaldi test exp/tri3/decode_test "Kaldi's steps/decode_fmllr.sh"
run kaldi-bayes decode exp/tri3/graph data/test exp/tri3/decode_test_bayes
note test exp/tri3/decode_test_bayes "kaldi-bayes decode, with the model alone"

printf '\n== Learn how the training speakers vary, and decode again'
run kaldi-bayes train-prior data/train data/lang exp/tri3 exp/tri3_bayes
run kaldi-bayes decode exp/tri3/graph data/test exp/tri3_bayes/decode_test
note test exp/tri3_bayes/decode_test "kaldi-bayes decode, after train-prior"

printf '\n== Decode the same speech with each utterance as a speaker of its own'
results+=("One utterance for each speaker:")
note_kaldi test_utt exp/tri3_utt/decode_test_utt.si "Kaldi, with no adaptation"
note_kaldi test_utt exp/tri3_utt/decode_test_utt "Kaldi's steps/decode_fmllr.sh"
note_kaldi test_utt exp/tri3_utt/decode_basis_test_utt \
  "Kaldi's steps/decode_basis_fmllr.sh, with a basis from the training data"
run kaldi-bayes decode --skip-scoring exp/tri3/graph data/test_utt exp/tri3/decode_test_utt_bayes
note test_utt exp/tri3/decode_test_utt_bayes "kaldi-bayes decode, with the model alone"

printf '\n== Decode eight of the speakers in synthetic noise that is as loud as they are'
results+=("In synthetic noise, which the model was not trained for:")
note_kaldi test_noise exp/tri3_noise/decode_test_noise "Kaldi's steps/decode_fmllr.sh"
run kaldi-bayes decode --skip-scoring exp/tri3/graph data/test_noise exp/tri3/decode_noise_bayes
note test_noise exp/tri3/decode_noise_bayes "kaldi-bayes decode, with the model alone"

printf '\n== Word error rates on synthetic speech, in %%. Differences under 0.8 are noise.\n'
printf '%s\n' "${results[@]}"
