#!/usr/bin/env bash
# Transcribe a synthetic recording in which two voices take turns, and show what was really said.
# It needs kaldi-bayes on PATH, installed with the extra `audio`, and no Kaldi program.
set -euo pipefail
cd "$(dirname "$0")"

out=exp/transcribed_bayes
command=(kaldi-bayes transcribe --output-format=rttm recordings exp/tri3/graph "$out")
printf '== Transcribe a synthetic recording of two voices\n$ %s\n' "${command[*]}"
"${command[@]}"
printf '\nWhat it found: the start in seconds, the voice and the words\n'
paste <(cut -d ' ' -f 4,8 "$out/dialogue.rttm") "$out/dialogue.txt"
printf '\nWhat was said\n'
cut -f 1,3,4 recordings/dialogue.tsv
echo
