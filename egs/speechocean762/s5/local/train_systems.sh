#!/usr/bin/env bash
# Kaldi's part: features, a SAT system, its speaker-independent twin, and the decodes to compare.
# Usage: local/train_systems.sh <nj>, after local/prepare_data.py.
nj=$1 && set --
# shellcheck source=/dev/null
. ./cmd.sh && . ./path.sh
set -eo pipefail
train=(--cmd "${train_cmd:?}")
align=("${train[@]}" --nj "$nj")
decode=(--cmd "${decode_cmd:?}" --nj "$nj" --skip-scoring true --beam 11)

utils/prepare_lang.sh data/local/dict "<UNK>" data/local/lang data/lang
mkdir -p data/lang_test && cp -R data/lang/. data/lang_test
fstcompile --isymbols=data/lang/words.txt --osymbols=data/lang/words.txt data/local/G.txt |
  fstarcsort --sort_type=ilabel >data/lang_test/G.fst

for set in train dev test; do
  steps/make_mfcc.sh "${align[@]}" data/$set exp/make_mfcc/$set mfcc
  steps/compute_cmvn_stats.sh data/$set exp/make_mfcc/$set mfcc
done

steps/train_mono.sh "${align[@]}" data/train data/lang exp/mono
steps/align_si.sh "${align[@]}" data/train data/lang exp/mono exp/mono_ali
steps/train_deltas.sh "${train[@]}" 1000 10000 data/train data/lang exp/mono_ali exp/tri1
steps/align_si.sh "${align[@]}" data/train data/lang exp/tri1 exp/tri1_ali
steps/train_lda_mllt.sh "${train[@]}" --splice-opts "--left-context=3 --right-context=3" \
  1000 10000 data/train data/lang exp/tri1_ali exp/tri2
steps/align_si.sh "${align[@]}" data/train data/lang exp/tri2 exp/tri2_ali
steps/train_sat.sh "${train[@]}" 1000 10000 data/train data/lang exp/tri2_ali exp/sat
utils/mkgraph.sh data/lang_test exp/sat exp/sat/graph

# The speaker-independent system is the SAT system's alignment model.
mkdir -p exp/si
cp -RL exp/sat/{ali.*.gz,*_opts,final.mat,final.occs,graph,num_jobs,phones.txt,tree} exp/si
cp -L exp/sat/final.alimdl exp/si/final.mdl
steps/make_denlats.sh "${align[@]}" data/train data/lang exp/si exp/si_denlats

# Basis fMLLR fixes its minimum count at 200 frames, which does harm on one short utterance.
steps/get_fmllr_basis.sh "${train[@]}" data/train data/lang exp/sat
sed 's/--fmllr-min-count=200/--fmllr-min-count=20/' steps/decode_basis_fmllr.sh >exp/basis.sh

for set in dev test; do
  steps/decode_fmllr.sh "${decode[@]}" exp/sat/graph data/$set exp/sat/decode_$set
  mkdir -p exp/si/decode_$set
  cp exp/sat/decode_$set.si/{lat.*.gz,num_jobs} exp/si/decode_$set

  # Each utterance becomes a speaker, and keeps its real speaker's CMVN statistics.
  alone=data/${set}_alone
  mkdir -p $alone && cp data/$set/{feats.scp,text} $alone
  awk '{ print $1, $1 }' data/$set/utt2spk | tee $alone/spk2utt >$alone/utt2spk
  utils/apply_map.pl -f 2 data/$set/cmvn.scp <data/$set/utt2spk >$alone/cmvn.scp
  bash exp/basis.sh "${decode[@]}" exp/sat/graph $alone exp/sat/decode_basis_$set
done
