"""Forward-backward, MLLR statistics and posteriors, against Kaldi and plain arithmetic."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import kaldi_bayes as kb
from kaldi_bayes import io
from kaldi_bayes.hmm.model import AcousticModel
from tests.small_recipe import read


@pytest.fixture
def speech(toy):
    utt, alignment = next(kb.read_alignments("exp/tri2"))
    return kb.read_model("exp/tri2"), kb.read_features("data/train", "exp/tri2")[utt], alignment


def test_forward_backward_sums_over_every_path_through_a_phone(speech):
    model, features, alignment = speech
    tables = AcousticModel.load("exp/tri2/final.mdl").transitions
    states = list(dict.fromkeys(tables.state[alignment[model.phones[alignment] > 10]]))[:3]
    assert tables.hmm_state[states].tolist() == [0, 1, 2]
    loops, frames = tables.first_id[states], features[40:48]
    assert tables.is_self_loop[loops].all()
    paths = []
    for cuts in combinations(range(1, 8), 2):
        tids = np.repeat(loops, np.diff([0, *cuts, 8]))
        tids[[0, *cuts]] += 1
        paths.append(tids)
    squares = (frames[:, None] - model.means) ** 2 / model.variances
    each = np.log(model.weights) - (np.log(2 * np.pi * model.variances) + squares).sum(2) / 2
    by_pdf = np.logaddexp.reduceat(each, model.offsets[:-1], axis=1)
    acoustic = np.array([by_pdf[np.arange(8), model.pdfs[tids]].sum() for tids in paths])
    total = np.logaddexp.reduce(acoustic + [tables.log_prob[tids].sum() for tids in paths])

    summed = kb.forward_backward(model, frames, paths[5])
    assert summed.log_likelihood == pytest.approx(total, abs=0.01)
    np.testing.assert_allclose(np.bincount(summed.frames, summed.weights), 1, atol=1e-4)
    fixed = kb.forward_backward(model, frames, paths[5], realign=False)
    assert fixed.acoustic_cost == pytest.approx(-acoustic[5], abs=0.01)
    assert summed.acoustic_cost < fixed.acoustic_cost


def test_the_statistics_give_kaldis_ml_transform_which_raises_the_likelihood(toy, golden):
    model, features = kb.read_model("exp/tri2"), kb.read_features("data/train", "exp/tri2")
    speaker, wanted = next(iter(read(golden / "train_mllr.txt", io.REGTREE_MLLR).items()))
    own = [(features[u], a) for u, a in kb.read_alignments("exp/tri2") if u.startswith(speaker)]
    stats = sum(
        kb.mllr_stats(model, x, kb.forward_backward(model, x, a, realign=False)) for x, a in own
    )
    transform = np.linalg.solve(stats.G, stats.k[..., None])[..., 0]
    np.testing.assert_allclose(transform, wanted.xforms, atol=2e-3)
    assert stats.count.sum() == pytest.approx(sum(len(x) for x, _ in own), rel=1e-4)
    before, after = (kb.forward_backward(m, *own[0]) for m in (model, model.adapted(transform)))
    assert after.log_likelihood > before.log_likelihood + 100


@pytest.mark.parametrize("rank", [0, 2])
def test_the_posterior_and_the_evidence_are_those_of_linear_regression(rank):
    rng = np.random.default_rng(0)
    mean, variances = rng.normal(size=(1, 2, 3)), rng.uniform(0.5, 2, (1, 2, 3))
    loading, xi, y = (
        rng.normal(size=(1, 2, 3, rank)),
        rng.normal(size=(5, 3)),
        rng.normal(size=(2, 5)),
    )
    prior = kb.TransformDistribution(mean, variances, loading)
    stats = kb.MllrStats(np.tile(xi.T @ xi, (1, 2, 1, 1)), (y @ xi)[None], [5])

    design, flat = np.kron(np.eye(2), xi), loading.reshape(6, rank)
    covariance = np.diag(variances.ravel()) + flat @ flat.T
    marginal = design @ covariance @ design.T + np.eye(10)
    gain = covariance @ design.T @ np.linalg.inv(marginal)
    posterior = prior.given(0.5 * stats).given(stats * 0.5)
    wanted = mean.ravel() + gain @ (y.ravel() - design @ mean.ravel())
    np.testing.assert_allclose(posterior.mean.ravel(), wanted)
    wanted = covariance - gain @ design @ covariance
    np.testing.assert_allclose(posterior.row_covariance[0, 1], wanted[3:, 3:])
    evidence = multivariate_normal.logpdf(y.ravel(), design @ mean.ravel(), marginal)
    unadapted = multivariate_normal.logpdf(y.ravel(), design @ np.eye(2, 3).ravel())
    assert prior.log_evidence(stats) == pytest.approx(evidence - unadapted)


def test_what_does_not_fit_is_refused_before_a_kernel_sees_it(speech):
    model, x, alignment = speech
    pairs, identity = kb.forward_backward(*speech), np.eye(40, 41)[None]
    stats, classes = kb.mllr_stats(model, x, pairs), np.arange(len(model.means)) % 2
    prior = kb.TransformDistribution(identity, np.ones_like(identity))
    calls = {
        "must be a kaldi_bayes.Model": lambda: kb.forward_backward("exp/tri2", x, alignment),
        "40-dimensional features": lambda: kb.forward_backward(model, x[:, :13], alignment),
        "NaN": lambda: kb.forward_backward(model, x * np.nan, alignment),
        "but the features have 9": lambda: kb.forward_backward(model, x[:9], alignment),
        "is not among the model's": lambda: kb.forward_backward(model, x, alignment + 10**6),
        "alignment must lie": lambda: kb.forward_backward(model, x, alignment.astype(int) + 2**32),
        "no path through": lambda: kb.forward_backward(model, x, alignment[::-1]),
        "band must be at least 0": lambda: kb.forward_backward(*speech, band=-1),
        "frames must lie from 0 to 8": lambda: kb.mllr_stats(model, x[:9], pairs),
        "gaussians must lie": lambda: kb.mllr_stats(
            model, x, replace(pairs, gaussians=-pairs.gaussians)
        ),
        "classes must be": lambda: kb.mllr_stats(model, x, pairs, [0, 1]),
        "cannot add": lambda: stats + kb.mllr_stats(model, x, pairs, classes),
        "Give mllr_stats the classes": lambda: prior.given(kb.mllr_stats(model, x, pairs, classes)),
        "is a weight negative": lambda: prior.given(stats * -1),
        r"transform must be \(2, 40, 41\)": lambda: model.adapted(identity, classes),
        "positive definite": lambda: kb.TransformDistribution(identity, -np.ones_like(identity)),
        "symmetric": lambda: kb.TransformDistribution(identity, np.triu(stats.G)),
    }
    for cause, call in calls.items():
        with pytest.raises(kb.InputError, match=cause):
            call()
