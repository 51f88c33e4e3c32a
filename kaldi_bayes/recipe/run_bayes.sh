#!/usr/bin/env bash
# Take a trained system through MAP, VB and DMT adaptation, and print the word error rates.

_words=("$@") && set --
# shellcheck source=kaldi_bayes/recipe/common.sh
. "$(dirname "$0")/common.sh"
# shellcheck source=kaldi_bayes/recipe/table.sh
. "$(dirname "$0")/table.sh"
set -- "${_words[@]}"

# Begin configuration section.
stage=0
nj=0
prefix=
dmt=true
denlat_dir=
small_lang=
large_lang=
prior_opts=
dmt_opts=
decode_opts=
rescore_opts=
config=
# End configuration section.

usage() {
  cat >&2 <<END
Usage: $0 [options] <train-data> <lang-dir> <exp-dir> <graph-dir> <test-data> [<first-pass>]
 e.g.: $0 data/train data/lang exp/tri3 exp/tri3/graph data/test

<exp-dir> has the model and the alignments of <train-data>. <test-data> is decoded. Or, if a
decode directory is given as <first-pass>, its lattices are rescored.

Options:
  --cmd <launcher>       # such as run.pl or "queue.pl --mem 2G"
  --nj <n>               # number of jobs; 0, the default, lets each stage choose
  --stage <n>            # 0 prior, 1 MAP, 2 VB, 3 denominator lattices, 4 DMT, 5 VB+DMT,
                         # 6 large LM, 7 table
  --prefix <dir>         # results go into <dir>_bayes and <dir>_dmt; default <exp-dir>
  --dmt <true|false>     # whether to run stages 3 to 5, which take most of the time
  --denlat-dir <dir>     # default <prefix>_denlats; steps/make_denlats.sh fills it if need be
  --large-lang <dir>     # has G.carpa, for steps/lmrescore_const_arpa.sh to apply to each result
  --small-lang <dir>     # has the graph's own G.fst, which that replaces; default <lang-dir>
  --prior-opts <words>   # more options for train-prior
  --dmt-opts <words>     # more options for train-dmt
  --decode-opts <words>  # more options for decode
  --rescore-opts <words> # more options for rescore
  --config <file>        # shell variables that set these options
END
  exit "$1"
}
[[ ${1:-} != --help && ${1:-} != -h ]] || usage 0
echo "$0 $*" # For the log, as Kaldi's scripts do.
read_options "$@"
set -- "${_arguments[@]}"
[[ $# -eq 5 || $# -eq 6 ]] || usage 1
: "$config" # It has been read.
[[ $stage =~ ^-?[0-9]+$ ]] || die "--stage must be a whole number, not $stage"
[[ $dmt = true || $dmt = false ]] || die "--dmt must be true or false, not $dmt"

train=$1 lang=$2 exp=${3%/} graph=${4%/} data=${5%/} first_pass=${6:+${6%/}}

unused() { # <circumstance> <variable>...
  local variable
  for variable in "${@:2}"; do
    [ -z "${!variable}" ] || echo "WARNING ($0) --${variable//_/-} has no effect $1." >&2
  done
}
$dmt || unused "with --dmt false" dmt_opts denlat_dir
[ -n "$large_lang" ] || unused "without --large-lang" small_lang
[ -n "$first_pass" ] || unused "without <first-pass>" rescore_opts
[ -z "$first_pass" ] || unused "with <first-pass>" decode_opts

prefix=${prefix:-$exp} && prefix=${prefix%/}
denlat_dir=${denlat_dir:-${prefix}_denlats} small_lang=${small_lang:-$lang}
jobs=("--cmd=$cmd")
[ "$nj" = 0 ] || jobs+=("--nj=$nj")
read -ra prior_words <<<"$prior_opts"
read -ra dmt_words <<<"$dmt_opts"
read -ra decode_words <<<"$decode_opts"
read -ra rescore_words <<<"$rescore_opts"

# Names follow Kaldi's recipes: graph_tgsmall gives decode_tgsmall_dev, and then lang_test_tglarge
# gives decode_tglarge_dev.
small_lm=$(basename "$graph" | sed -E 's/^graph_?//; s/^./_&/')
large_lm=$(basename "${large_lang:-lang}" | sed -E 's/^lang//; s/_test(_|$)/\1/; s/^_?(.)/_\1/')
[[ -n $large_lm && $large_lm != "$small_lm" ]] || large_lm=${small_lm}_large
name=decode${small_lm}_$(basename "$data") home=$(dirname "$graph")
[ -z "$first_pass" ] || name=$(basename "$first_pass" .si) home=$(dirname "$first_pass")
large_name=${name}_large
[[ $name != "decode${small_lm}_"* ]] || large_name=decode$large_lm${name#"decode$small_lm"}

needed=("$train/feats.scp" "$exp/final.mdl" "$exp/ali.1.gz" "$graph/words.txt" "$data/feats.scp")
if [ -n "$first_pass" ]; then
  needed+=("$first_pass/lat.1.gz")
else
  needed+=("$graph/HCLG.fst")
fi
lm_script=steps/lmrescore_const_arpa.sh
[ -z "$large_lang" ] || needed+=("$small_lang/G.fst" "$large_lang/G.carpa" "$lm_script")
for file in "${needed[@]}"; do
  [ -f "$file" ] || die "no such file $file"
done
if [ -n "$large_lang" ] && grep -q -e --project_output "$lm_script" &&
  ! fstcompile </dev/null | fstproject --project_output=true >/dev/null 2>&1; then
  die "$lm_script needs an fstproject that takes --project_output. For OpenFst 1.8, run:" \
    "sed -i s/--project_output=true/--project_type=output/ $lm_script"
fi
denlats_ready() { [[ -f $denlat_dir/lat.1.gz && ! -e $denlat_dir/.unfinished ]]; }
if $dmt && [ "$stage" -le 4 ] && ! denlats_ready && [ ! -x steps/make_denlats.sh ]; then
  die "DMT needs lattices in $denlat_dir, or Kaldi's steps/. Give --denlat-dir, or --dmt false."
fi

adapt() { # <model-dir> <method>
  if [ -n "$first_pass" ]; then
    kaldi-bayes rescore "${jobs[@]}" "${rescore_words[@]}" "--method=$2" \
      -- "$graph" "$data" "$first_pass" "$1/${name}_$2"
  else
    local shared=()
    [ "$2" != map ] || shared=(--supervision=lattice) # The usual MAP: one transform for all paths.
    kaldi-bayes decode "${jobs[@]}" "${shared[@]}" "${decode_words[@]}" "--method=$2" \
      -- "$graph" "$data" "$1/${name}_$2"
  fi
}

if [ "$stage" -le 0 ]; then
  kaldi-bayes train-prior "${jobs[@]}" "${prior_words[@]}" \
    -- "$train" "$lang" "$exp" "${prefix}_bayes"
fi
[ "$stage" -gt 1 ] || adapt "${prefix}_bayes" map
[ "$stage" -gt 2 ] || adapt "${prefix}_bayes" vb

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
    -- "$train" "$lang" "${prefix}_bayes" "$denlat_dir" "${prefix}_dmt"
fi
if $dmt && [ "$stage" -le 5 ]; then
  adapt "${prefix}_dmt" vb
fi

add_system() { # <label> <model-dir> <method>
  local small=$2/${name}_$3 large=$2/${large_name}_$3
  if [[ -n $large_lang && $stage -le 6 && -f $small/lat.1.gz ]]; then
    rm -rf -- "$large.unfinished"
    "$lm_script" --cmd "${cmd:-run.pl}" --skip-scoring true \
      "$small_lang" "$large_lang" "$data" "$small" "$large.unfinished"
    rm -rf -- "$large" && mv -- "$large.unfinished" "$large"
  fi
  if [[ -n $large_lang && -d $large && ! $large/lat.1.gz -nt $small/lat.1.gz ]]; then
    die "$large is older than $small. Run again with --stage 6."
  fi
  add_row "$1" ours "$small" "${large_lang:+$large}"
}

own="Recipe's own"
if [ "$first_pass" -ef "$home/$name" ]; then
  own="First pass"
elif [ -n "$first_pass" ]; then
  add_row "First pass" theirs "$first_pass"
fi
if [ -f "$home/$name/lat.1.gz" ]; then
  add_row "$own" theirs "$home/$name" "${large_lang:+$home/$large_name}"
fi
add_system MAP "${prefix}_bayes" map
add_system VB "${prefix}_bayes" vb
! $dmt || add_system "VB + DMT" "${prefix}_dmt" vb
print_table "$data" "$graph" "${prefix}_bayes"
