#!/usr/bin/env bash
# Find the times of words and phones in a few synthetic recordings. One transcript has a word that
# the dictionary lacks, and another differs from its speech, so that the report has something to say.
# It needs kaldi-bayes on PATH, installed with the extra `audio`, and no Kaldi program.
set -euo pipefail
cd "$(dirname "$0")"

command=(kaldi-bayes align-corpus corpus corpus.dict exp/tri3 exp/aligned_bayes)
printf '== Align a folder of recordings, and write a TextGrid for each\n$ %s\n' "${command[*]}"
"${command[@]}"
printf '\n$ cat exp/aligned_bayes/to_check.tsv\n'
cat exp/aligned_bayes/to_check.tsv
echo
