#!/usr/bin/env bash
# Make data/test_noise, which is eight of the test speakers in synthetic noise, and decode it with
# Kaldi's script. run.sh scores the lattices that this left. To make them again, run it as
# one_utterance.sh says, with the out-dir of synthesize.py as its argument.
set -euo pipefail
export LC_ALL=C PATH=$PWD/utils:$PATH
data=data/test_noise model=exp/tri3 speakers='te0[0-7]'

mkdir -p $data exp/tri3_noise/decode_test_noise
for file in text utt2spk spk2utt; do
  grep "^$speakers" data/test/$file >$data/$file
done
# shellcheck disable=SC2086 # It is a pattern.
local/add_noise.py noisy "$1"/test/$speakers-*.wav
awk '{print $1, "noisy/" $1 ".wav"}' $data/utt2spk |
  compute-mfcc-feats --config=conf/mfcc.conf scp:- ark:- |
  copy-feats --compress=true ark:- ark,scp:mfcc/raw_mfcc_test_noise.ark,$data/feats.scp
compute-cmvn-stats --spk2utt=ark:$data/spk2utt scp:$data/feats.scp \
  ark,scp:mfcc/cmvn_test_noise.ark,$data/cmvn.scp

steps/decode_fmllr.sh --nj 1 --skip-scoring true $model/graph $data $model/decode_test_noise
cp $model/decode_test_noise/{lat.1.gz,num_jobs} exp/tri3_noise/decode_test_noise
