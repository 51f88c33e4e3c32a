#!/usr/bin/env bash
# speechocean762, from the corpus or from a trained experiment to a table of word error rates.
set -eo pipefail
cd "$(dirname "$0")"

# Begin configuration section.
corpus=            # The unpacked corpus, which has WAVE/. Needs Kaldi: export KALDI_ROOT.
experiment=        # Or a directory that already has data/, exp/si and exp/sat.
stage=0            # 0 data, 1 Kaldi's systems, 2 priors, 3 rescoring, 4 decoding, 5 table
nj=2
sets="dev test"
decode_again=false # Also rescore --decode-again.
prior_opts=
# End configuration section.

words=("$@") && set --
for name in steps utils; do
  [[ -z ${KALDI_ROOT:-} || -e $name ]] || ln -sfn "$KALDI_ROOT/egs/wsj/s5/$name" $name
done
kaldi-bayes link-recipe
# shellcheck source=kaldi_bayes/recipe/common.sh
. local/bayes/common.sh
set -- "${words[@]}"
# shellcheck source=/dev/null
. "$parse_options"
[ $# -eq 0 ] || die "takes options only, such as --corpus <dir> or --experiment <dir>"
read -ra prior_words <<<"$prior_opts"

train_cmd='' decode_cmd='' # Without Kaldi's utils/, jobs are local processes.
# shellcheck source=/dev/null
[ ! -d utils ] || . ./cmd.sh

if [ -n "$experiment" ]; then
  [ -f "$experiment/exp/sat/final.mdl" ] || die "$experiment has no exp/sat/final.mdl"
  experiment=$(cd "$experiment" && pwd -P)
  if [[ $stage -le 0 && $experiment != "$(pwd -P)" ]]; then
    [ ! -f exp/sat/final.mdl ] || [ -L exp/sat/final.mdl ] || die "exp/sat is in the way"
    # Directories of our own with links in them, so that nothing is written to the original.
    for part in data mfcc exp/si exp/sat exp/si_denlats; do
      [ -d "$experiment/$part" ] || continue
      (cd "$experiment" && find -L $part -type d -print0) | xargs -0 mkdir -p
      (cd "$experiment" && find -L $part -type f -print0) | while IFS= read -rd '' file; do
        ln -sf "$experiment/$file" "$file"
      done
    done
  fi
elif [ "$stage" -le 1 ]; then
  [[ -n $corpus || $stage -eq 1 ]] || die "give --corpus <dir>, or --experiment <dir>"
  [ -d steps ] || die "training from the corpus needs Kaldi: export KALDI_ROOT"
  [ ! -L exp/sat/final.mdl ] || die "data/ and exp/ link to another experiment. Remove them first."
  [ "$stage" -gt 0 ] || local/prepare_data.py "$corpus" data
  local/train_systems.sh "$nj"
fi

if [ "$stage" -le 2 ]; then
  for system in si sat; do
    kaldi-bayes train-prior --cmd "$train_cmd" --nj "$nj" "${prior_words[@]}" \
      data/train data/lang exp/$system exp/${system}_bayes
  done
fi

rescore() { # <set> <output> [option...]
  kaldi-bayes rescore --cmd "$decode_cmd" --nj "$nj" "${@:3}" \
    exp/sat/graph "data/$1" "exp/si/decode_$1" "$2"
}
for set in $sets; do
  if [ "$stage" -le 3 ]; then
    rescore "$set" "exp/si_bayes/decode_$set"
    rescore "$set" "exp/sat_bayes/decode_$set"
  fi
  if [[ $stage -le 4 && -f exp/sat/graph/HCLG.fst ]]; then
    kaldi-bayes decode --cmd "$decode_cmd" --nj "$nj" --beam 11 \
      exp/sat/graph "data/$set" "exp/sat_bayes/decode_speakers_$set"
  elif [ "$stage" -le 4 ]; then
    echo "$0: kaldi-bayes decode is left out: it needs exp/sat/graph/HCLG.fst." >&2
  fi
  if $decode_again && [ "$stage" -le 4 ]; then
    rescore "$set" "exp/sat_bayes/decode_again_$set" --decode-again
  fi
done

for set in $sets; do
  for dir in exp/si/decode exp/sat/decode_basis exp/sat/decode exp/si_bayes/decode \
    exp/sat_bayes/decode{,_again,_speakers}; do
    [ -f "${dir}_$set/lat.1.gz" ] || continue
    kaldi-bayes score "data/$set" exp/sat/graph "${dir}_$set" >&2 # Afresh, so that all compare.
    cat "${dir}_$set/scoring_kaldi/best_wer"
  done
done >exp/.results
mv exp/.results exp/RESULTS
echo && cat exp/RESULTS
