import numpy as np
import pytest

from kaldi_bayes.inference.shannon.draws import FactoredPrior
from kaldi_bayes.transforms.algebra import extend
from kaldi_bayes.transforms.space import free_entries
from kaldi_bayes.transforms.statistics import Regression
from tests import factories

FORMS = [(1, 1, 0, "full"), (2, 3, 2, "full"), (3, 17, 4, "full"), (2, 4, 3, "diagonal")]


def problem(classes, dim, rank, structure):
    """A prior, and data that leaves any third class empty."""
    rng = np.random.default_rng(dim)
    prior = factories.random_gaussian(rng, classes, dim, rank, free=free_entries(structure, dim))
    xi, precisions = extend(rng.normal(size=(9, dim))), rng.uniform(1, 3, (9, dim))
    which = np.arange(9) % min(classes, 2)
    return prior, Regression(xi, precisions, rng.normal(size=(9, dim)), np.ones(9), which), rng


@pytest.mark.parametrize("form", FORMS)
def test_coloured_noise_has_the_posteriors_mean_and_covariance(form):
    prior, data, _ = problem(*form)
    expected, factored = (
        prior.given(data.statistics(form[0], False)),
        FactoredPrior(prior).given(data),
    )
    mean = factored.colour(np.zeros(factored.size)).transform
    root = np.array([(factored.colour(e).transform - mean).ravel() for e in np.eye(factored.size)])
    assert np.allclose(mean, expected.mean, atol=1e-4)
    assert np.allclose(root.T @ root, factories.dense_covariance(expected), atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_whitening_undoes_colouring(form):
    prior, data, rng = problem(*form)
    factored = FactoredPrior(prior).given(data)
    noise = rng.normal(size=factored.size)
    assert np.allclose(factored.whiten(factored.colour(noise)), noise, atol=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_likelihood_times_prior_over_posterior_is_the_evidence_everywhere(form):
    prior, data, rng = problem(*form)
    stats, laid_out = data.statistics(form[0], False), FactoredPrior(prior)
    posterior, evidence = laid_out.given(data), prior.log_evidence(stats, prior.given(stats))
    for draw in (posterior.sample(rng), laid_out.draw_at(posterior.sample(rng).transform)):
        ratio = laid_out.unseen.log_density(draw) - posterior.log_density(draw)
        assert stats.gain(draw.transform) + ratio == pytest.approx(evidence, abs=1e-2)
