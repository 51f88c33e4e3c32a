"""Kaldi's programs read every kind of file that we export, and get what we predict from it."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.nbest import NBest
from tests.conftest import ROOT
from tests.io.helpers import assert_same
from tests.small_recipe import FIRST_PASS, best_words, link_kaldi, read, read_jobs, shell
from tests.warm_shell import warm_shell

pytestmark = pytest.mark.usefixtures("recipe")

SI_LATS, SAT_LATS = (f"ark:gunzip -c {FIRST_PASS[name]}/lat.1.gz|" for name in ("tri2", "tri3"))
SI = ("exp/tri2_bayes", "ark:feats.ark", SI_LATS)
SAT = ("exp/tri3_bayes", "ark:feats.ark", SAT_LATS)


def rescore(cli, system, *options):
    out = f"exp/{system}_bayes/decode"
    cli("rescore", "--skip-scoring", *options, "data/lang", "data/small", FIRST_PASS[system], out)
    return out


def words_in(path):
    return {key: words.tolist() for key, words in read(path, io.INT_VECTOR).items()}


def path_costs(lattice):
    """The acoustic cost of the best word sequences, whatever the lattice's shape."""
    best = NBest.of(SortedLattice.of(lattice), 200, 1 / 12)
    return dict(zip(map(tuple, best.words()), best.acoustic_costs, strict=True))


def assert_same_costs(theirs, ours, offsets=None):
    assert list(theirs) == list(ours)
    for key, lattice in ours.items():
        mine, other = path_costs(lattice), path_costs(theirs[key])
        common = mine.keys() & other.keys()  # Rounding may swap those at the end of the list.
        assert len(common) >= 0.95 * max(len(mine), len(other))
        differences = [other[words] - mine[words] for words in common]
        np.testing.assert_allclose(differences, offsets[key] if offsets else 0, atol=0.05)


def kaldi_rescores(model, lattices, feats):
    script = f"gmm-rescore-lattice {model} '{lattices}' '{feats}' ark:theirs"
    shell(script, "gmm-rescore-lattice", "transform-feats")
    return read("theirs", io.LATTICE)


@pytest.mark.parametrize("supervision", ["nbest", "lattice"])
def test_kaldi_finds_our_best_paths_in_the_lattices_of_rescore(cli, supervision):
    out = rescore(cli, "tri3", f"--supervision={supervision}")
    shell(
        f"gunzip -c {out}/lat.*.gz | lattice-best-path --acoustic-scale=0.08333 ark:- ark:words",
        "lattice-best-path",
    )
    assert words_in("words") == best_words(read_jobs(out, "lat.*.gz", io.LATTICE))


def test_rescore_nbest_sits_between_kaldis_programs(cli):
    options = "--lattice-passes=0", "--n=20"
    shell(
        f"""
        lattice-to-nbest --acoustic-scale=0.083333 --n=20 '{SI_LATS}' ark:- |
          nbest-to-linear ark:- ark:ali ark:words ark:lm ark,t:ac
        cat feats.ark | {sys.executable} -m kaldi_bayes rescore-nbest {" ".join(options)} \\
            exp/tri2_bayes ark,s,cs:- ark:ali ark:lm ark:ac ark:- |
          linear-to-nbest ark:ali ark:words ark:lm ark:- ark:- | nbest-to-lattice ark:- ark:theirs
        """,
        *("lattice-to-nbest", "nbest-to-linear", "linear-to-nbest", "nbest-to-lattice"),
    )
    cli("rescore-lattice", *options, *SI, "ark:ours")
    assert_same_costs(read("theirs", io.LATTICE), read("ours", io.LATTICE))


@pytest.mark.parametrize("block", ["utterance", "speaker"])
def test_kaldi_gets_our_scores_from_the_transforms_of_rescore(cli, block):
    options = "--method=map", "--supervision=lattice", "--si-weight=0", "--nj=1"
    out = rescore(cli, "tri3", f"--block={block}", *options)
    mapping = "--utt2spk=ark:data/small/utt2spk" * (block == "speaker")
    feats = f"ark:transform-feats {mapping} ark:{out}/trans.1 ark:feats.ark ark:- |"
    theirs = kaldi_rescores("exp/tri3/final.mdl", SAT_LATS, feats)
    trans = read(f"{out}/trans.1", io.MATRIX)
    jacobians = {  # Our scores have the Jacobian, and Kaldi's do not.
        utt: len(x) * np.linalg.slogdet(trans[utt[:4] if mapping else utt][:, :-1])[1]
        for utt, x in read("feats.ark", io.MATRIX).items()
    }
    assert_same_costs(theirs, read(f"{out}/lat.1.gz", io.LATTICE), jacobians)


@pytest.mark.parametrize("nj", [2, 3])
def test_steps_decode_takes_the_speaker_transforms_of_rescore(cli, nj):
    link_kaldi()
    out = rescore(cli, "tri3", "--block=speaker", "--nj=2")
    shell(
        f"steps/decode.sh --nj {nj} --skip-scoring true --transform-dir {out} --acwt 0.083333 "
        "exp/tri3/graph data/small exp/tri3_bayes/again",
        *("apply-cmvn", "splice-feats", "transform-feats", "copy-feats"),
    )
    theirs = read_jobs("exp/tri3_bayes/again", "lat.*.gz", io.LATTICE)
    cli(
        *("rescore-lattice", "--method=none", "--supervision=lattice"),
        *(f"--fmllr=ark:cat {out}/trans.*|", "--utt2spk=ark:data/small/utt2spk", *SAT[:2]),
        *("ark:cat exp/tri3_bayes/again/lat.*.gz | gunzip|", "ark:ours"),
    )
    assert len(theirs) == 18
    assert_same_costs(theirs, read("ours", io.LATTICE))


def test_adapt_feats_is_est_transform_and_transform_feats(cli):
    cli("est-transform", *SAT, "ark,t:trans")
    cli("adapt-feats", *SAT, "ark,scp:ours.ark,ours.scp")
    shell(
        "transform-feats ark:trans ark:feats.ark ark:theirs; copy-feats scp:ours.scp ark:ours",
        *("transform-feats", "copy-feats"),
    )
    assert_same(read("ours", io.MATRIX), read("theirs", io.MATRIX), atol=1e-3)


@pytest.mark.parametrize("classes", [2, 5])
def test_kaldi_decodes_alike_with_our_mllr_transforms_and_our_adapted_model(cli, classes):
    training = "--rank=0", "--shrinkage=0.5", "--num-iters=1", f"--num-classes={classes}"
    cli("train-prior", "--nj=1", *training, "data/few", "data/lang", "exp/tri2", "exp/new")
    pooled = "--spk2utt=ark:data/small/spk2utt", "--write-regtree=regtree"
    cli("est-transform", *pooled, "exp/new", *SI[1:], "ark:mllr")
    cli("adapt-model", "--mllr=ark:mllr", "--key=te01", "exp/new", "te01.mdl")
    search = "--acoustic-scale=0.1 --beam=30"
    shell(
        f"""
        fstconvert --fst_type=vector exp/tri2/graph/HCLG.fst vector.fst
        gmm-decode-faster-regtree-mllr {search} --utt2spk=ark:data/small/utt2spk \\
          exp/tri2/final.mdl vector.fst regtree ark:feats.ark ark:mllr ark:w ark:a
        for m in te01.mdl exp/tri2/final.mdl; do
          gmm-latgen-faster {search} $m exp/tri2/graph/HCLG.fst ark:feats.ark ark:/dev/null \\
            ark:/dev/null ark:$(basename $m).ali
        done
        """,
        *("fstconvert", "gmm-decode-faster-regtree-mllr", "gmm-latgen-faster"),
    )
    transformed, adapted, plain = (
        {utt: tids for utt, tids in words_in(name).items() if utt.startswith("te01")}
        for name in ("a", "te01.mdl.ali", "final.mdl.ali")
    )
    assert transformed == adapted != plain


def test_kaldi_gets_our_scores_from_an_adapted_model(cli):
    cli("rescore-lattice", "--method=map", "--supervision=lattice", *SI, "ark:ours")
    cli("est-transform", "--method=map", *SI, "ark:mllr")
    cli("adapt-model", "--mllr=ark:mllr", "--key=te02-03", SI[0], "adapted.mdl")
    theirs = kaldi_rescores("adapted.mdl", SI_LATS, "ark:feats.ark")["te02-03"]
    assert_same_costs({"": theirs}, {"": read("ours", io.LATTICE)["te02-03"]})


def test_kaldi_gets_our_scores_from_the_predictive_model(cli):
    cli("adapt-model", SI[0], "fi.mdl")
    cli("rescore-lattice", "--method=fi", "--supervision=lattice", *SI, "ark:ours")
    assert_same_costs(kaldi_rescores("fi.mdl", SI_LATS, "ark:feats.ark"), read("ours", io.LATTICE))


def test_kaldi_estimates_our_ml_transforms_on_our_tree_and_we_apply_its(cli):
    inputs = "ark:few_feats.ark", "ark:exp/tri2/ali.1.gz"
    Path("spk2utt").write_text("all " + " ".join(read("few_feats.ark", io.MATRIX)) + "\n")
    ml = "--method=ml", "--tolerance=0", "--supervision=alignment", "--spk2utt=ark:spk2utt"
    cli("est-transform", *ml, "--write-regtree=regtree", SI[0], *inputs, "ark:ours")
    shell(
        "gunzip -c exp/tri2/ali.1.gz | ali-to-post ark:- ark:post; gmm-est-regtree-mllr "
        "--spk2utt=ark:spk2utt --mllr-min-count=100 exp/tri2/final.mdl ark:few_feats.ark ark:post "
        "regtree ark:theirs",
        *("ali-to-post", "gmm-est-regtree-mllr"),
    )
    for name in ("ours", "theirs"):
        cli("adapt-model", f"--mllr=ark:{name}", "--regtree=regtree", "exp/tri2", f"{name}.mdl")
    ours, theirs = (AcousticModel.load(f"{n}.mdl").gaussians for n in ("ours", "theirs"))
    # Silence has too few Gaussians for an ML transform, and the two programs back off differently.
    speech = io.read_object("regtree", io.REGRESSION_TREE).base_classes[0]
    rows = ours.offsets[speech[:, 0]] + speech[:, 1]
    assert_same(ours.means[rows], theirs.means[rows], atol=0.005)


def test_kaldi_copies_our_statistics(cli):
    inputs = "data/lang", "exp/tri2", "ark:few_feats.ark", "ark:exp/tri2/ali.1.gz"
    cli("acc-stats", "--spk2utt=data/few/spk2utt", *inputs, "ark:stats")
    shell("copy-vector ark:stats ark:copy", "copy-vector")
    assert Path("copy").read_bytes() == Path("stats").read_bytes()


def test_the_examples_on_the_filters_page_run():
    for theirs, ours in (("test", "small"), ("train", "few")):  # Fewer speakers are quicker.
        shutil.rmtree(f"data/{theirs}")
        Path(f"data/{ours}").rename(f"data/{theirs}")
    for directory in FIRST_PASS.values():
        shutil.rmtree(directory.replace("small", "test"))
        Path(directory).rename(directory.replace("small", "test"))
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/filters.md").read_text(), re.DOTALL)
    warm_shell("".join(blocks), "gmm-decode-faster-regtree-mllr", "fstconvert")
    for name in ("rescored.lats", "nbest.lats", "again.lats"):
        assert len(read(name, io.LATTICE)) == 18
    assert len(read("hypotheses", io.INT_VECTOR)) == 18
