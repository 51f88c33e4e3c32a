"""The lattices of `align --lattices=true`, beside those of Kaldi's programs."""

import gzip
from pathlib import Path

import numpy as np
import pytest

import kaldi_bayes as kb
from tests.small_recipe import link_kaldi, shell
from tests.stages.aligning.align.running import OUT, align, lines_of
from tests.stages.test_link_recipe import program_on_path

pytestmark = pytest.mark.usefixtures("recipe")

MODEL, LATTICES = "exp/tri3/final.mdl", f"ark:gunzip -c {OUT}/lat.1.gz |"


def paths(lattices):
    """Return the transition-ids, words and costs of each utterance's best sequences of phones."""
    shell(
        f"lattice-to-nbest --n=30 --acoustic-scale=0.1 '{lattices}' ark:- |"
        " nbest-to-linear ark:- ark,t:tids ark,t:words ark,t:graph ark,t:acoustic;"
        f" ali-to-phones {MODEL} ark:tids ark,t:phones"
    )
    tids, words, graph, acoustic = map(lines_of, ("tids", "words", "graph", "acoustic"))
    costs = {key: (float(graph[key][0]), float(acoustic[key][0])) for key in tids}
    return {
        (key.rpartition("-")[0], *phones): (tids[key], words[key], *costs[key])
        for key, phones in lines_of("phones").items()
    }


@pytest.mark.parametrize(("boost", "scales"), [(1, "1.0 0.1"), (3, "0.5 1.0")])
def test_the_paths_and_costs_are_kaldis_under_the_transforms_that_are_written(cli, boost, scales):
    scales = "--transition-scale={} --self-loop-scale={}".format(*scales.split())
    options = f"--boost-silence={boost}", f"--scale-opts={scales}", "--generate-ali-from-lats"
    align(cli, "--lattices", *options)
    ids, text = lines_of("data/lang/words.txt"), lines_of("data/small/text")
    lines = (" ".join([key, *(ids[word][0] for word in own)]) for key, own in text.items())
    Path("text").write_text("".join(f"{line}\n" for line in lines))
    shell(
        f"compile-train-graphs --read-disambig-syms=data/lang/phones/disambig.int {scales}"
        f" exp/tri3/tree {MODEL} data/lang/L.fst ark:text ark:graphs;"
        f"transform-feats --utt2spk=ark:data/small/utt2spk ark:{OUT}/trans.1 ark:feats.ark ark:- |"
        " gmm-latgen-faster --acoustic-scale=0.1 --beam=20 --lattice-beam=20"
        f" --word-determinize=false 'gmm-boost-silence --boost={boost} 1 {MODEL} - |'"
        " ark:graphs ark:- ark:theirs"
    )
    assert gzip.decompress((OUT / "fsts.1.gz").read_bytes()) == Path("graphs").read_bytes()
    ours, theirs = paths(LATTICES), paths("ark:theirs")
    shared = [(ours[key], theirs[key]) for key in ours.keys() & theirs.keys()]
    same = [(a, b) for a, b in shared if a[0] == b[0]]  # Rounding may tip a tie between two.
    assert len(shared) > 0.98 * len(theirs) > 180 and len(same) > 0.7 * len(shared)
    for (_, words, graph, acoustic), wanted in same:
        assert (words, graph) == (wanted[1], pytest.approx(wanted[2], abs=0.01))
        assert acoustic == pytest.approx(wanted[3], rel=1e-3)
    shell(f"lattice-best-path --acoustic-scale=0.1 '{LATTICES}' ark:/dev/null ark:best")
    best = dict(kb.read_alignments("best"))
    assert all(np.array_equal(best[key], own) for key, own in kb.read_alignments(OUT))
    taken = shell(
        f"lattice-align-phones --replace-output-symbols=true {MODEL} '{LATTICES}' ark:- |"
        f" chain-get-supervision --lattice-input=true exp/tri3/tree {MODEL} ark:- ark:/dev/null"
    )
    assert "for 18 utterances" in taken.stderr


def test_graphs_of_the_other_kind_are_refused_and_old_lattices_do_not_stay(cli):
    align(cli, "--lattices")
    assert "hold the transitions' costs" in align(cli, "--stage=1", status=1).err
    align(cli)
    assert not (OUT / "lat.1.gz").exists()
    assert "lack the transitions' costs" in align(cli, "--lattices", "--stage=1", status=1).err


def test_the_script_takes_the_options_of_kaldis(cli, monkeypatch, tmp_path):
    link_kaldi()
    program_on_path(monkeypatch, tmp_path / "bin")
    cli("link-recipe")
    shell(
        "local/bayes/align_lats.sh --nj 2 --stage 0 --cmd run.pl --acoustic-scale 0.1 --beam 10"
        " --scale-opts '--transition-scale=1.0 --self-loop-scale=0.1' --retry-beam 40"
        " --final-beam 15 --boost-silence 1.0 --fmllr-update-type diag --max-active 5000"
        f" --generate-ali-from-lats true data/small data/lang exp/tri3 {OUT}"
    )
    assert len(dict(kb.read_lattices(OUT))) == 18
