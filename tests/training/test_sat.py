from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes.training import sat
from kaldi_bayes.training.block_model import BlockModel
from tests.factories import pdf_loglikes, random_prior, tiny_model
from tests.training.speech import speakers


def train(estimate, tau, passes=8, weight=1.0):
    """Return each pass's objective, the last model, the prior, and the speakers with transforms."""
    rng = np.random.default_rng(0)
    model = tiny_model(rng)
    prior = random_prior(rng, model, rank=1, num_classes=1)
    data = [own for _, own in speakers(rng, model, utterances=4, frames=140)]
    belief = None if estimate == "ml" else prior.distribution
    update = sat.TransformUpdate(prior.space.free, belief, estimate == "posterior", weight)
    smoothing, gaussians = sat.Smoothing(model.gaussians, tau), model.gaussians
    adapted, objectives = [BlockModel(prior.space.family(gaussians))] * len(data), []
    for number in range(passes):
        total = sat.empty_sums(gaussians, for_means=number % 2 == 0)
        objectives.append(-smoothing.penalty(gaussians))
        for s, examples in enumerate(data):
            before = replace(adapted[s], family=prior.space.family(gaussians))
            speech = [(each.features, each.alignment) for each in examples]
            adapted[s], sums, bound = update(model, before, speech)
            sat.add_block(total, adapted[s], sums)
            objectives[-1] += bound
        gaussians = smoothing.maximise(gaussians, total)
    return np.array(objectives), model, gaussians, list(zip(adapted, data, strict=True))


@pytest.mark.parametrize("estimate", ["ml", "map", "posterior"])
@pytest.mark.parametrize(("tau", "weight"), [(0, 1.0), (20, 0.02)])
def test_the_objective_never_falls(estimate, tau, weight):
    objectives = train(estimate, tau, weight=weight)[0]
    assert np.all(np.diff(objectives) > 0)


def test_the_ml_objective_is_a_tight_bound_on_the_likelihood():
    objectives, model, _, blocks = train("ml", 0, passes=16)
    loglike = 0.0
    for adapted, examples in blocks:
        for each in examples:
            table = pdf_loglikes(adapted.family.adapt(adapted.transform), each.features)
            loglike += table[range(len(table)), model.transitions.pdf[each.alignment]].sum()
    assert -0.02 < loglike - objectives[-1] < 0.5 < objectives[-1] - objectives[0]


def test_heavy_smoothing_keeps_the_speaker_independent_model():
    _, model, gaussians, _ = train("posterior", 1e8, passes=2)
    for name in ("means", "inv_vars", "log_weights"):
        found, expected = getattr(gaussians, name), getattr(model.gaussians, name)
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_posteriors_statistics_are_the_average_over_its_samples():
    _, model, _, [(adapted, examples), *_] = train("posterior", 0, passes=1, weight=0.002)
    update = sat.TransformUpdate(np.ones((2, 3), bool), None, False)
    sums = update(model, adapted, [(each.features, each.alignment) for each in examples])[1]
    roots = np.linalg.cholesky(adapted.covariance)
    for for_means in (True, False):
        exact, sampled = (sat.empty_sums(model.gaussians, for_means) for _ in range(2))
        sat.add_block(exact, adapted, sums)
        # These six points have the mean and covariance of each row.
        for offset in np.concatenate([np.eye(3), -np.eye(3)]) * np.sqrt(3):
            point = BlockModel(adapted.family, adapted.transform + roots @ offset)
            sat.add_block(sampled, point, sums)
        for name in exact:
            np.testing.assert_allclose(sampled[name] / 6, exact[name], rtol=1e-5, atol=1e-8)
