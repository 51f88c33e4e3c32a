from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.online.hyperparameters import MomentMatcher, Strengths
from tests.factories import tiny_model
from tests.online.speech import MODEL

SAMPLE = Path(__file__).with_name("samples") / "tau_3_v1.hyper"


def speaker(rng, tau, frames, weights, transitions):
    """The statistics of a speaker who is drawn from a prior of these strengths."""
    g, tables = MODEL.gaussians, MODEL.transitions

    def counts(log_probs, offsets, strength):
        rows = np.split(np.exp(log_probs), offsets[1:-1])
        return np.concatenate([rng.multinomial(60, rng.dirichlet(strength * p)) for p in rows])

    n = counts(g.log_weights, g.offsets, weights).astype(float)
    variances = 1 / rng.gamma(frames / 2, g.inv_vars / (frames / 2))
    means = rng.normal(g.means, np.sqrt(variances / tau))
    x = rng.normal(means, np.sqrt(variances), (60, *means.shape))
    x *= (np.arange(60)[:, None] < n)[..., None]
    moves = counts(tables.log_prob[1:], tables.first_id - 1, transitions)
    return ModelStats(n, x.sum(0), (x**2).sum(0), np.concatenate([[0.0], moves]))


def test_the_method_of_moments_recovers_the_prior_that_speakers_came_from():
    rng, moments, truth = np.random.default_rng(0), MomentMatcher(MODEL), (4.0, 60.0, 10.0, 25.0)
    for _ in range(300):
        moments.add(speaker(rng, *truth))
    found = [np.median(each) for each in vars(moments.strengths()).values()]
    np.testing.assert_allclose(found, truth, rtol=0.15)


def test_training_counts_are_shared_out_by_weight():
    counts = np.arange(9.0)
    strengths = Strengths.of_counts(MODEL, counts)
    np.testing.assert_allclose(
        strengths.means[6:8, 0], 3 * np.exp(MODEL.gaussians.log_weights[6:8])
    )
    assert strengths.transitions.sum() == strengths.weights.sum() == counts.sum()


def test_the_sample_of_format_version_1_still_loads():
    for name, found in vars(Strengths.load(SAMPLE, MODEL)).items():
        assert np.array_equal(found, getattr(Strengths.uniform(MODEL, 3.0), name))


def test_hyperparameters_of_another_model_are_refused():
    with pytest.raises(InputError, match="is for another model"):
        Strengths.load(SAMPLE, tiny_model(np.random.default_rng(1)))
