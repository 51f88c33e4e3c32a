"""Monophone and delta systems on the toy's speech, made by Kaldi's programs from its alignments."""

from tests.small_recipe import shell

_TRAIN = """
dir=exp/{name} && mkdir -p $dir/graph
feats="ark:apply-cmvn --utt2spk=ark:data/train/utt2spk scp:data/train/cmvn.scp \\
  scp:data/train/feats.scp ark:- | add-deltas ark:- ark:- |"
copy-feats "$feats" ark:$dir/feats
{start}
gunzip -c exp/tri2/ali.*.gz | convert-ali exp/tri2/final.mdl $dir/final.mdl $dir/tree ark:- \\
  "ark:| gzip >$dir/ali.1.gz"
for size in 0 300 0 0; do
  gmm-acc-stats-ali $dir/final.mdl ark:$dir/feats "ark:gunzip -c $dir/ali.1.gz |" $dir/acc
  gmm-est --mix-up=$size --min-gaussian-occupancy=3 $dir/final.mdl $dir/acc $dir/final.mdl
done
echo 1 >$dir/num_jobs && echo >$dir/cmvn_opts && cp data/lang/phones.txt $dir

# A loop of all words.
awk 'BEGIN {{ print "loop" }} $1 !~ /^[<#]/ {{ print 0, 0, $2, $2, 3.5 }} END {{ print "0\\n" }}' \\
  data/lang/words.txt >$dir/G.txt
echo loop $dir/graph/HCLG.fst >$dir/graph.scp
compile-train-graphs-fsts --read-disambig-syms=data/lang/phones/disambig.int --transition-scale=1 \\
  --self-loop-scale=0.1 $dir/tree $dir/final.mdl data/lang/L_disambig.fst ark:$dir/G.txt \\
  scp:$dir/graph.scp
cp -rL data/lang/{{words.txt,phones.txt,phones}} $dir/graph
"""
_STARTS = {
    "mono": "gmm-init-mono --shared-phones=data/lang/phones/sets.int data/lang/topo 39 "
    "$dir/final.mdl $dir/tree",
    "delta": "cp -L exp/tri2/tree $dir && "
    "gmm-init-model-flat $dir/tree data/lang/topo $dir/final.mdl ark:$dir/feats",
}


def train_system(name):
    """Write `exp/mono` or `exp/delta`, with alignments of `data/train` and a graph."""
    shell(_TRAIN.format(name=name, start=_STARTS[name]), "compile-train-graphs-fsts", "gmm-est")
