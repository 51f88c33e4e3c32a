#!/usr/bin/env bash
# Make data/test_utt, in which each utterance is a speaker with its own CMN, and decode it with
# Kaldi's scripts. run.sh scores the lattices that this left. To make them again, run it in a copy
# of egs/toy/s5 that has Kaldi's steps/ and utils/, with Kaldi's programs on PATH.
set -euo pipefail
export LC_ALL=C PATH=$PWD/utils:$PATH
data=data/test_utt model=exp/tri3

mkdir -p $data
cp data/test/{feats.scp,text} $data
awk '{print $1, $1}' data/test/utt2spk | tee $data/utt2spk >$data/spk2utt
compute-cmvn-stats scp:$data/feats.scp ark,scp:mfcc/cmvn_test_utt.ark,$data/cmvn.scp

options=(--nj 1 --skip-scoring true)
steps/decode_fmllr.sh "${options[@]}" $model/graph $data $model/decode_test_utt

# The script's minimum count of 200 frames is worse on such short speech, and is not an option.
srcdir=$model steps/get_fmllr_basis.sh data/train data/lang $model
sed s/count=200/count=20/ steps/decode_basis_fmllr.sh >decode_basis_fmllr.sh
bash decode_basis_fmllr.sh "${options[@]}" --si-dir $model/decode_test_utt.si \
  $model/graph $data $model/decode_basis_test_utt

for name in decode_test_utt.si decode_test_utt decode_basis_test_utt; do
  mkdir -p exp/tri3_utt/$name
  cp $model/$name/{lat.1.gz,num_jobs} exp/tri3_utt/$name
done
