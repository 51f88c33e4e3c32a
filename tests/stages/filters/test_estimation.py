from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.transforms.prior import Prior
from tests.io.helpers import assert_same
from tests.small_recipe import FIRST_PASS, PRIOR, read, write

pytestmark = pytest.mark.usefixtures("recipe")

SAT = ("exp/tri3_bayes", "ark:feats.ark", "ark:exp/tri3/decode_small.si/lat.1.gz")
SI = ("exp/tri2_bayes", "ark:feats.ark", "ark:exp/tri2/decode_small/lat.1.gz")
BY_SPEAKER = "--spk2utt=ark:data/small/spk2utt"


@pytest.mark.parametrize("supervision", ["lattice", "1best"])
@pytest.mark.parametrize(("block", "pooling"), [("utterance", []), ("speaker", [BY_SPEAKER])])
def test_est_transform_writes_the_transforms_of_rescore(cli, supervision, block, pooling):
    options = f"--supervision={supervision}", "--num-iters=2"
    directories = "data/lang", "data/small", FIRST_PASS["tri3"], "exp/tri3_bayes/decode"
    cli("rescore", "--skip-scoring", "--nj=1", f"--block={block}", *options, *directories)
    assert cli("est-transform", *options, *pooling, *SAT, "ark:t").err.endswith("18, failed 0.\n")
    assert_same(read("t", io.MATRIX), read("exp/tri3_bayes/decode/trans.1", io.MATRIX), atol=1e-5)


@pytest.mark.parametrize(
    ("form", "name", "codec"),
    [
        (["--num-classes=1"], "train_mllr.txt", io.REGTREE_MLLR),
        (["--transform=fmllr", "--silence-weight=1"], "train_fmllr.txt", io.MATRIX),
    ],
)
def test_supervised_ml_transforms_are_kaldis(cli, golden, form, name, codec):
    cli("train-prior", "--nj=1", *PRIOR, *form, "data/few", "data/lang", "exp/tri2", "exp/ml")
    Path("spk2utt").write_text("".join(Path("data/few/spk2utt").read_text().splitlines(True)[:2]))
    cli(
        *("est-transform", "--method=ml", "--min-count=0", "--tolerance=0", "--spk2utt=spk2utt"),
        *("--supervision=alignment", "exp/ml", "ark:few_feats.ark", "ark:exp/tri2/ali.1.gz"),
        "ark,t:ours",
    )
    # Kaldi stops fMLLR after 40 sweeps, which here is 0.026 from where it converges.
    assert_same(read("ours", codec), read(golden / name, codec), atol=0.03)


def test_posteriors_weigh_frames(cli):
    alignments = read("exp/tri2/ali.1.gz", io.INT_VECTOR)
    halves = {
        utt: io.Posterior(2 * np.arange(len(a) + 1), a.repeat(2), np.full(2 * len(a), 0.25, "f4"))
        for utt, a in alignments.items()
    }
    write("post", io.POSTERIOR, halves)
    words = "est-transform", "--spk2utt=data/few/spk2utt", "exp/tri2_bayes", "ark:few_feats.ark"
    words += ("--tolerance=0",)
    cli(*words, "ark:post", "ark:a", "--supervision=posterior", "--stats-weight=1")
    cli(*words, "ark:exp/tri2/ali.1.gz", "ark:b", "--supervision=alignment", "--stats-weight=0.5")
    assert_same(read("a", io.REGTREE_MLLR), read("b", io.REGTREE_MLLR), atol=1e-4)


@pytest.mark.parametrize("pooling", [[], [BY_SPEAKER]])
def test_adapt_feats_applies_what_est_transform_writes(cli, pooling):
    cli("est-transform", *pooling, *SAT, "ark:trans")
    cli("adapt-feats", *pooling, *SAT, "ark:adapted")
    trans, feats = read("trans", io.MATRIX), read("feats.ark", io.MATRIX)
    expected = {u: io.apply_transform(x, trans[u[:4] if pooling else u]) for u, x in feats.items()}
    assert_same(read("adapted", io.MATRIX), expected)


def test_an_utterance_that_fails_gets_the_priors_mean_and_keeps_its_features(cli):
    feats = read("feats.ark", io.MATRIX)
    feats["te00-01"] = feats["te00-01"] * np.float32("nan")
    write("feats.ark", io.MATRIX, feats)
    for name in ("est-transform", "adapt-feats"):
        log = cli(name, *SAT, f"ark:{name}").err
        assert "ark:feats.ark, key te00-01: the features hold NaN" in log
        assert log.endswith("Done 17, failed 1.\n")
    mean = Prior.load("exp/tri3_bayes/fmllr.prior").distribution.mean[0]
    assert_same(read("est-transform", io.MATRIX)["te00-01"], mean, atol=1e-5)
    assert list(read("adapt-feats", io.MATRIX)) == list(feats)


def test_adapt_model_moves_each_mean_by_its_class_in_the_regression_tree(cli):
    cli("est-transform", BY_SPEAKER, "--write-regtree=regtree", *SI, "ark:mllr")
    cli("adapt-model", "--mllr=ark:mllr", "--key=te01", SI[0], "a.mdl")
    cli("adapt-model", "--mllr=ark:mllr", "--key=te01", "--regtree=regtree", "exp/tri2", "b.mdl")
    assert Path("a.mdl").read_bytes() == Path("b.mdl").read_bytes()
    before, after = (AcousticModel.load(name).gaussians for name in ("exp/tri2/final.mdl", "a.mdl"))
    classes = io.read_object("regtree", io.REGRESSION_TREE).base_classes
    for members, W in zip(classes, read("mllr", io.REGTREE_MLLR)["te01"].xforms, strict=True):
        rows = before.offsets[members[:, 0]] + members[:, 1]
        assert_same(after.means[rows], before.means[rows] @ W[:, :-1].T + W[:, -1], atol=1e-4)


def test_the_predictive_model_scores_as_the_frame_independent_method_does(cli):
    Path("exp/fi").mkdir()
    cli("adapt-model", SI[0], "exp/fi/final.mdl")
    cli("rescore-lattice", "--supervision=lattice", "--method=none", "exp/fi", *SI[1:], "ark:a")
    cli("rescore-lattice", "--supervision=lattice", "--method=fi", *SI, "ark:b")
    assert_same(read("a", io.LATTICE), read("b", io.LATTICE), rtol=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["est-transform", "--write-regtree=r", *SAT], "which have no regression tree"),
        (["est-transform", "--utt2spk=data/small/utt2spk", *SAT], "there is none"),
        (["est-transform", "--supervision=alignment", *SAT], "lat.1.gz, key te00-00"),
        (["adapt-model", "--mllr=ark:mllr", SI[0]], "Choose with --key"),
        (["adapt-model", "--mllr=ark:mllr", "--key=x", SI[0]], "ark:mllr has no entry for x"),
        (["adapt-model", "--mllr=ark:mllr", "--key=a", SI[0]], "1 classes in 2 dimensions"),
        (["adapt-model", "--mllr=ark:exp/tri3/trans.1", SI[0]], "trans.1, key tr00"),
        (["adapt-model", "--key=x", SI[0]], "give it too"),
        (["adapt-model", "--alimdl", SI[0]], "has no final.alimdl"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(cli, words, message):
    tiny = io.RegtreeMllr(np.ones((1, 2, 3), "f4"), np.zeros(1, "i4"))
    write("mllr", io.REGTREE_MLLR, {"a": tiny, "b": tiny})
    assert message in cli(*words, "out" if words[0] == "adapt-model" else "ark:out", status=1).err
    assert not Path("out").exists()
