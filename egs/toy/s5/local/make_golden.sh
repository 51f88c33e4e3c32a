#!/usr/bin/env bash
# Write what Kaldi's own programs answer on the toy experiment, for tests to compare with.
# Run from the toy recipe's directory with Kaldi on PATH. Usage: make_golden.sh <out-dir>
# It also needs a monophone system in exp/mono (steps/train_mono.sh), which is not kept here.
set -euo pipefail
g=$1 m=exp/tri2/final.mdl; mkdir -p "$g"; head -n 4 data/test/feats.scp > "$g"/.scp
head -n 20 data/train/feats.scp > "$g"/.train.scp; silence=$(cat data/lang/phones/silence.csl)
cmvn() { apply-cmvn "${@:3}" --utt2spk="ark:data/$1/utt2spk" "scp:data/$1/cmvn.scp" "scp:$2" ark:-; }
lda() { splice-feats --left-context=3 --right-context=3 ark:- ark:- | transform-feats exp/tri2/final.mat ark:- ark:-; }

# Features of the first four test utterances, step by step, and in every storage form.
copy-feats scp:"$g"/.scp ark:"$g"/feats_raw.ark
copy-feats scp:"$g"/.scp ark,t:"$g"/feats_raw.txt
for method in 2 3 5; do  # CM, CM2, CM3
  copy-feats --compress --compression-method="$method" scp:"$g"/.scp ark:"$g"/feats_compressed"$method".ark
  copy-feats ark:"$g"/feats_compressed"$method".ark ark:"$g"/feats_decompressed"$method".ark
done
cmvn test "$g"/.scp > "$g"/feats_cmn.ark
cmvn test "$g"/.scp --norm-vars=true > "$g"/feats_cmvn.ark
add-deltas ark:"$g"/feats_cmn.ark ark:"$g"/feats_deltas.ark
lda < "$g"/feats_cmn.ark > "$g"/feats_lda.ark
transform-feats --utt2spk=ark:data/test/utt2spk ark:exp/tri3/decode_test/trans.1 ark:"$g"/feats_lda.ark ark:"$g"/feats_fmllr.ark

# Models and trees as text, and their likelihoods. The monophone model takes delta features.
cp -L exp/mono/final.mdl "$g"/mono.mdl; cp exp/mono/tree "$g"/mono.tree
gmm-copy --binary=false "$g"/mono.mdl "$g"/mono.mdl.txt
copy-tree --binary=false exp/tri2/tree "$g"/tri2.tree.txt
show-transitions data/lang/phones.txt "$m" > "$g"/tri2.transitions.txt
gmm-compute-likes "$m" ark:"$g"/feats_lda.ark ark:"$g"/loglikes_tri2.ark
gmm-compute-likes "$g"/mono.mdl ark:"$g"/feats_deltas.ark ark:"$g"/loglikes_mono.ark

# Lattices of those utterances in every form, and what Kaldi computes from them.
lattice-copy --include="$g"/.scp "ark:gunzip -c exp/tri2/decode_test/lat.1.gz|" ark:"$g"/lat.ark 2>/dev/null || true
lattice-copy ark:"$g"/lat.ark ark,t:"$g"/lat.txt
lattice-copy --write-compact=false ark:"$g"/lat.ark ark:"$g"/lat_state_level.ark
lattice-copy --write-compact=false ark:"$g"/lat.ark ark,t:"$g"/lat_state_level.txt
lattice-best-path --acoustic-scale=0.1 ark:"$g"/lat.ark ark,t:"$g"/best_words.txt ark,t:"$g"/best_ali.txt
lattice-to-post --acoustic-scale=0.1 ark:"$g"/lat.ark ark,t:"$g"/post.txt
lattice-to-post --acoustic-scale=0.1 ark:"$g"/lat.ark ark:"$g"/post.ark
lattice-mbr-decode --acoustic-scale=0.1 ark:"$g"/lat.ark ark,t:"$g"/mbr_words.txt ark,t:"$g"/mbr_risk.txt \
  ark,t:"$g"/mbr_sausages.txt
gmm-rescore-lattice "$m" ark:"$g"/lat.ark ark:"$g"/feats_fmllr.ark ark,t:"$g"/lat_rescored_on_fmllr_feats.txt
lattice-to-nbest --acoustic-scale=0.1 --n=12 ark:"$g"/lat.ark ark:"$g"/nbest.ark
nbest-to-linear ark:"$g"/nbest.ark ark:"$g"/nbest_{ali,words,lm_cost,ac_cost}.ark
nbest-to-linear ark:"$g"/nbest.ark ark,t:"$g"/nbest_{ali,words,lm_cost,ac_cost}.txt

# Supervised statistics of the first 20 training utterances, and adaptation to the first speakers.
cmvn train "$g"/.train.scp | lda > "$g"/.train.ark; head -n 2 data/train/spk2utt > "$g"/.spk2utt
ali="ark:gunzip -c exp/tri2/ali.1.gz|"
copy-int-vector "$ali" ark,t:- | sed -n 1,20p > "$g"/train_ali.txt
ali-to-pdf "$m" ark:"$g"/train_ali.txt ark,t:"$g"/train_pdfs.txt
ali-to-phones --write-lengths "$m" ark:"$g"/train_ali.txt ark,t:"$g"/train_phones.txt
ali-to-post ark:"$g"/train_ali.txt ark:"$g"/.post
gmm-acc-stats-ali --binary=false "$m" ark:"$g"/.train.ark ark:"$g"/train_ali.txt "$g"/train_stats.txt
gmm-make-regtree --max-leaves=1 --state-occs=exp/tri2/final.occs "$m" "$g"/global.regtree
gmm-est-regtree-mllr --mllr-min-count=100 --spk2utt=ark:"$g"/.spk2utt "$m" ark:"$g"/.train.ark ark:"$g"/.post "$g"/global.regtree ark,t:"$g"/train_mllr.txt
gmm-est-fmllr --spk2utt=ark:"$g"/.spk2utt "$m" ark:"$g"/.train.ark ark:"$g"/.post ark,t:"$g"/train_fmllr.txt
head -n 1 "$g"/.spk2utt | gmm-adapt-map --update-flags=m --mean-tau=10 --spk2utt=ark:- "$m" ark:"$g"/.train.ark ark:"$g"/.post ark:"$g"/train_map_tau10.ark
lattice-copy --include="$g"/.train.scp "ark:gunzip -c exp/tri2_denlats/lat.1.gz|" ark:"$g"/train_denlats.ark 2>/dev/null || true
for criterion in mpe smbr; do
  lattice-to-"$criterion"-post --acoustic-scale=0.1 --silence-phones="$silence" "$m" ark:"$g"/train_ali.txt ark:"$g"/train_denlats.ark ark,t:"$g"/train_"$criterion"_post.txt
done
rm "$g"/.scp "$g"/.train.* "$g"/.spk2utt "$g"/.post
