from pathlib import Path

import numpy as np
import pytest

import kaldi_bayes as kb
from tests.io.helpers import assert_same
from tests.small_recipe import FIRST_PASS, PRIOR

pytestmark = pytest.mark.usefixtures("recipe")

FMLLR = "--fmllr=ark:exp/tri3/decode_test/trans.1", "--utt2spk=ark:data/small/utt2spk"


def first(system):
    utt, lattice = next(kb.read_lattices(FIRST_PASS[system]))
    return kb.read_features("data/small", f"exp/{system}")[utt], lattice


@pytest.mark.parametrize(
    ("system", "options", "given"),
    [("tri3", {}, False), ("tri3", {}, True), ("tri2", {"method": "map", "acwt": 0.1}, False)],
)
def test_a_lattice_is_rescored_as_by_the_command(cli, system, options, given):
    exp, lattices = f"exp/{system}_bayes", f"ark:{FIRST_PASS[system]}/lat.1.gz"
    flags = [f"--{name}={value}" for name, value in options.items()]
    cli("rescore-lattice", *flags, *FMLLR * given, exp, "ark:feats.ark", lattices, "ark:theirs")
    features, rescorer = kb.read_features("data/small", exp), kb.Rescorer(exp, **options)
    transforms = dict(kb.read_transforms("exp/tri3/decode_test")) if given else {}
    ours = {
        utt: rescorer.rescore_lattice(
            features[utt], lattice, transform=transforms.get(features.utt2spk[utt])
        )
        for utt, lattice in kb.read_lattices(lattices)
    }
    kb.write_lattices("ours.ark", ours)
    assert Path("ours.ark").read_bytes() == Path("theirs").read_bytes()


def test_the_posteriors_mean_is_the_commands_transform_and_it_is_narrower_than_the_prior(cli):
    out = "exp/tri3_bayes/decode"
    cli("rescore", "--skip-scoring", "data/lang", "data/small", FIRST_PASS["tri3"], out)
    posterior = kb.Rescorer("exp/tri3_bayes").posterior(*first("tri3"))
    np.testing.assert_allclose(posterior.mean[0], next(kb.read_transforms(out))[1], atol=1e-6)
    prior = kb.read_prior("exp/tri3_bayes/fmllr.prior")
    before, after = (each.row_covariance.diagonal(0, 2, 3) for each in (prior, posterior))
    assert (after < before).all()
    assert repr(posterior) == "<TransformDistribution: fmllr transforms (1, 40, 41), rank 2>"
    with pytest.raises(kb.InputError, match="'none' has no posterior"):
        kb.Rescorer("exp/tri3_bayes", method="none").posterior(*first("tri3"))


def test_a_callers_prior_takes_the_trained_ones_place():
    def costs(**keywords):
        rescorer = kb.Rescorer("exp/tri2_bayes", supervision="lattice", **keywords)
        return rescorer.rescore_lattice(*first("tri2")).acoustic_cost

    trained, identity = kb.read_prior("exp/tri2_bayes"), np.tile(np.eye(40, 41), (2, 1, 1))
    rebuilt = kb.TransformDistribution(trained.mean, trained.covariance, trained.loading)
    np.testing.assert_allclose(costs(prior=rebuilt), costs(), rtol=1e-4)
    certain = kb.TransformDistribution(identity, np.full_like(identity, 1e-12))
    np.testing.assert_allclose(costs(prior=certain), costs(method="none"), rtol=1e-4)
    assert costs().sum() < 0.99 * costs(method="none").sum()
    with pytest.raises(kb.InputError, match=r"cannot stand for exp/tri3_bayes/fmllr\.prior"):
        kb.Rescorer("exp/tri3_bayes", prior=certain).rescore_lattice(*first("tri3"))


def test_one_utterances_faults_are_told_from_the_callers():
    rescorer, (features, lattice) = kb.Rescorer("exp/tri3_bayes"), first("tri3")
    with pytest.raises(kb.UtteranceError, match="but the features have 10"):
        rescorer.rescore_lattice(features[:10], lattice)
    for cause, arguments, transform in (
        ("40-dimensional features", (features[:, :13], lattice), None),
        ("must be a kaldi_bayes.Lattice", (features, "lat.1.gz"), None),
        ("40 by 41 transform", (features, lattice), np.eye(3)),
    ):
        with pytest.raises(kb.InputError, match=cause) as caught:
            rescorer.rescore_lattice(*arguments, transform=transform)
        assert not isinstance(caught.value, kb.UtteranceError)


def test_train_prior_writes_the_commands_prior():
    assert PRIOR == ("--rank=2", "--shrinkage=0.5", "--num-iters=1")
    options = {"rank": 2, "shrinkage": 0.5, "num_iters": 1, "nj": 1}
    kb.train_prior("data/few", "data/lang", "exp/tri2", Path("exp/ours"), **options)
    assert_same(*(kb.read_prior(each).row_covariance for each in ("exp/ours", "exp/tri2_bayes")))
