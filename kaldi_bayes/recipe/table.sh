# shellcheck shell=bash
# A table of word error rates that compare: all are scored now, in one way, on the same words.
# Source it after common.sh.

_labels=() _small=() _large=() _decodes=()
declare -A _owner=() _wer=()

# Ours are scored in place. Theirs are scored through links, and so are never written to.
add_row() { # <label> <ours|theirs> <decode-dir> [<the same after the large LM>]
  local dir
  _labels+=("$1") _small+=("$3") _large+=("${4:-}")
  for dir in "${@:3}"; do
    [[ -z $dir || ! -f $dir/lat.1.gz ]] || { _decodes+=("$dir") && _owner[$dir]=$2; }
  done
}

# Print the best WER of a directory, and the number of words that it was scored on.
_score() { # <scratch-dir> <decode-dir> <scoring command up to its last argument>...
  local scratch=$1 dir=$2 file
  if [ "${_owner[$dir]}" = theirs ]; then
    find "$scratch" -mindepth 1 -delete
    for file in "$dir"/lat.*.gz "$dir/num_jobs"; do
      [ ! -f "$file" ] || ln -s "$(realpath -- "$file")" "$scratch/"
    done
    dir=$scratch
  fi
  rm -f -- "$dir"/wer_*
  "${@:3}" "$dir" >&2 || return
  cat -- "$dir"/wer_* 2>/dev/null |
    awk '$1 == "%WER" && (!n++ || $2 < best) { best = $2; words = $6 } END { print best, words }'
}

_score_all() { # <scratch-dir> <scoring command>...
  local dir wer words
  _word_counts=()
  for dir in "${_decodes[@]}"; do
    read -r wer words < <(_score "$1" "$dir" "${@:2}") && [ -n "$words" ] || return
    _wer[$dir]=$wer && _word_counts[${words%,}]=1
  done
}

print_table() { # <data-dir> <graph-dir> <model-dir>
  local scorer=local/score.sh note dir wer row large
  if ! grep -qsaE '[^[:space:]][[:space:]]+[^[:space:]]' "$1/text" || [ ${#_decodes[@]} -eq 0 ]; then
    echo "There is no table, since that takes words in $1/text and some lattices." && return
  fi
  # Beside the model, because scoring scripts look for that in the parent directory.
  # Its name is the same in each run on these lattices, so that a killed run's is removed.
  _scratch=$3/.scoring-$(cksum <<<"${_decodes[*]}" | cut -d' ' -f1)
  rm -rf -- "$_scratch" && mkdir -- "$_scratch"
  trap 'rm -rf -- "$_scratch"' EXIT
  if ! { [ -x $scorer ] && command -v lattice-best-path >/dev/null &&
    _score_all "$_scratch" $scorer ${cmd:+--cmd "$cmd"} "$1" "$2"; }; then
    scorer="kaldi-bayes score"
    _score_all "$_scratch" kaldi-bayes score "--cmd=$cmd" -- "$1" "$2" || die "scoring failed"
  fi
  note="Scored by $scorer, on ${!_word_counts[*]} words."
  if [ ${#_word_counts[@]} -gt 1 ]; then
    note="Scored by kaldi-bayes report, on the utterances that all have."
    kaldi-bayes report "--cmd=$cmd" --n=1 -- "$1" "$2" "${_decodes[@]}" "$_scratch/report" \
      >"$_scratch/lines"
    for dir in "${_decodes[@]}"; do
      read -r _ wer _ && _wer[$dir]=$wer
    done <"$_scratch/lines"
  fi

  large=$(printf %s "${_large[@]}")
  _line() { printf '%-12s %7s %s %s\n' "$1" "$2" "${large:+$(printf '%9s ' "$3")}" "$4"; }
  printf '\n%s\n' "$note"
  _line System %WER "Large LM" Lattices
  for row in "${!_labels[@]}"; do
    dir=${_small[row]}
    _line "${_labels[row]}" "${_wer[$dir]:--}" "${_wer[${_large[row]:-none}]:--}" "$dir"
  done
}
