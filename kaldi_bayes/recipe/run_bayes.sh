#!/usr/bin/env bash
# Take a trained system through MAP, VB and DMT rescoring, and print the word error rates.

_words=("$@") && set --
# shellcheck source=kaldi_bayes/recipe/common.sh
. "$(dirname "$0")/common.sh"
set -- "${_words[@]}"

# Begin configuration section.
stage=0
nj=0
dmt=true
denlat_dir=
prior_opts=
dmt_opts=
rescore_opts=
config=
# End configuration section.

usage() {
  cat >&2 <<END
Usage: $0 [options] <train-data> <lang-dir> <exp-dir> <graph-dir> <test-data> <decode-dir>
 e.g.: $0 data/train data/lang exp/tri3 exp/tri3/graph data/test exp/tri3/decode_test.si

<exp-dir> has the model and the alignments of <train-data>. <decode-dir> is the first pass.
The results go into <exp-dir>_bayes and <exp-dir>_dmt.

Options:
  --cmd <launcher>       # such as run.pl or "queue.pl --mem 2G"
  --nj <n>               # number of jobs; 0, the default, lets each stage choose
  --stage <n>            # 0 prior, 1 MAP, 2 VB, 3 denominator lattices, 4 DMT, 5 VB+DMT, 6 table
  --dmt <true|false>     # whether to run stages 3 to 5, which take most of the time
  --denlat-dir <dir>     # default <exp-dir>_denlats; steps/make_denlats.sh fills it if need be
  --prior-opts <words>   # more options for train-prior
  --dmt-opts <words>     # more options for train-dmt
  --rescore-opts <words> # more options for rescore
  --config <file>        # shell variables that set these options
END
  exit "$1"
}
[[ ${1:-} != --help && ${1:-} != -h ]] || usage 0
echo "$0 $*" # For the log, as Kaldi's scripts do.
read_options "$@"
set -- "${_arguments[@]}"
[ $# -eq 6 ] || usage 1
: "$config" # It has been read.

train=$1 lang=$2 exp=${3%/} graph=$4 data=$5 first_pass=${6%/}
denlat_dir=${denlat_dir:-${exp}_denlats}
name=$(basename "$first_pass" .si)
jobs=("--cmd=$cmd" "--nj=$nj")
read -ra prior_words <<<"$prior_opts"
read -ra dmt_words <<<"$dmt_opts"
read -ra rescore_words <<<"$rescore_opts"

for file in "$train/feats.scp" "$exp/final.mdl" "$exp/ali.1.gz" "$graph/words.txt" \
  "$data/feats.scp" "$first_pass/lat.1.gz"; do
  [ -f "$file" ] || die "no such file $file"
done
denlats_ready() { [[ -f $denlat_dir/lat.1.gz && ! -e $denlat_dir/.unfinished ]]; }
if $dmt && ! denlats_ready && [ ! -x steps/make_denlats.sh ]; then
  die "DMT needs lattices in $denlat_dir, or Kaldi's steps/. Give --denlat-dir, or --dmt false."
fi

rescore() { # <method> <model-dir>
  local out=$2/${name}_$1 result
  rm -f "$out/result"
  result=$(kaldi-bayes rescore "${jobs[@]}" "${rescore_words[@]}" "--method=$1" \
    -- "$graph" "$data" "$first_pass" "$out")
  tee "$out/result" <<<"$result"
}

row() { # <label> <Before|After> <decode-dir>
  local wer=
  [ ! -f "$3/result" ] || wer=$(awk -v when="$2:" '$1 == when && $2 == "%WER" { print $3 }' "$3/result")
  printf '%-12s %7s  %s\n' "$1" "${wer:--}" "${4:-$3}"
}

if [ "$stage" -le 0 ]; then
  kaldi-bayes train-prior "${jobs[@]}" "${prior_words[@]}" -- "$train" "$lang" "$exp" "${exp}_bayes"
fi
[ "$stage" -gt 1 ] || rescore map "${exp}_bayes"
[ "$stage" -gt 2 ] || rescore vb "${exp}_bayes"

if $dmt && [ "$stage" -le 3 ] && ! denlats_ready; then
  transforms=()
  [ ! -f "$exp/trans.1" ] || transforms=(--transform-dir "$exp")
  mkdir -p "$denlat_dir" && touch "$denlat_dir/.unfinished"
  # That script wants as many jobs as the transforms have.
  steps/make_denlats.sh --cmd "${cmd:-run.pl}" --nj "$(cat "$exp/num_jobs")" "${transforms[@]}" \
    "$train" "$lang" "$exp" "$denlat_dir"
  rm "$denlat_dir/.unfinished"
fi
if $dmt && [ "$stage" -le 4 ]; then
  kaldi-bayes train-dmt "${jobs[@]}" "${dmt_words[@]}" \
    -- "$train" "$lang" "${exp}_bayes" "$denlat_dir" "${exp}_dmt"
fi
if $dmt && [ "$stage" -le 5 ]; then
  rescore vb "${exp}_dmt"
fi

printf '\n%-12s %7s  %s\n' System %WER Lattices
row "First pass" Before "${exp}_bayes/${name}_vb" "$first_pass"
row MAP After "${exp}_bayes/${name}_map"
row VB After "${exp}_bayes/${name}_vb"
if $dmt; then
  row "VB + DMT" After "${exp}_dmt/${name}_vb"
fi
