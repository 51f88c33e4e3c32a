from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.flat import flat_prior
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.space import free_entries
from tests.factories import dense_covariance, random_gaussian, random_stats

RANKS = pytest.mark.parametrize("rank", [0, 1, 5])


@RANKS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_posterior_and_evidence_are_those_of_one_big_gaussian(rank, dtype):
    rng = np.random.default_rng(rank)
    prior, stats = random_gaussian(rng, 2, 3, rank), random_stats(rng, 2, 3)
    G, spread = block_diag(*stats.G.reshape(-1, 4, 4)), dense_covariance(prior)
    covariance, k = np.linalg.inv(np.linalg.inv(spread) + G), stats.k_at(prior.mean).ravel()
    evidence = k @ covariance @ k - np.linalg.slogdet(np.eye(len(G)) + spread @ G)[1]
    evidence = stats.gain(prior.mean) + evidence / 2

    posterior = prior.given(replace(stats, G=stats.G.astype(dtype)))
    error = 1e4 * float(np.finfo(dtype).eps)
    np.testing.assert_allclose(dense_covariance(posterior), covariance, atol=error / 100)
    np.testing.assert_allclose((posterior.mean - prior.mean).ravel(), covariance @ k, atol=error)
    assert prior.log_evidence(stats, posterior) == pytest.approx(evidence, abs=error)


@RANKS
def test_the_divergence_is_that_of_two_big_gaussians(rank):
    rng = np.random.default_rng(rank)
    p, q = random_gaussian(rng, 2, 2, rank), random_gaussian(rng, 2, 2, 2)
    ratio = np.linalg.solve(dense_covariance(p), dense_covariance(q))
    gap = (q.mean - p.mean).ravel()
    distance = gap @ np.linalg.solve(dense_covariance(p), gap)
    wanted = (np.trace(ratio) - len(gap) - np.linalg.slogdet(ratio)[1] + distance) / 2
    assert q.divergence_from(p) == pytest.approx(wanted)


@RANKS
def test_seeing_two_batches_in_turn_is_seeing_their_sum(rank):
    rng = np.random.default_rng(rank)
    parts = tuple(random_gaussian(rng, 1, 3, rank) for _ in range(2))
    prior = TransformMixture(parts, np.log([0.3, 0.7]))
    a, b = random_stats(rng, 1, 3, 5), random_stats(rng, 1, 3, 5)
    in_turn, at_once = prior.given(a).given(b), prior.given(a + b)
    np.testing.assert_allclose(in_turn.log_weights, at_once.log_weights, atol=1e-9)
    np.testing.assert_allclose(in_turn.mean, at_once.mean, atol=1e-9)
    np.testing.assert_allclose(in_turn.row_covariance, at_once.row_covariance, atol=1e-9)


@pytest.mark.parametrize("structure", ["block", "diagonal", "bias"])
@pytest.mark.parametrize("constrained", [False, True])
def test_only_a_structures_free_entries_move(structure, constrained):
    rng, free = np.random.default_rng(0), free_entries(structure, 4, 2)
    assert free.sum() == {"block": 12, "diagonal": 8, "bias": 4}[structure]
    stats = random_stats(rng, 1, 4, 200, constrained)
    prior, _ = flat_prior(stats, free, 0)
    estimate = prior.given(stats).mean
    np.testing.assert_allclose(estimate[0, ~free], identity_transform(1, 4)[0, ~free], atol=1e-9)

    def loss(entries):
        trial = identity_transform(1, 4)
        trial[0, free] = entries
        return -stats.gain(trial)

    best = optimize.minimize(loss, identity_transform(1, 4)[0, free])
    assert stats.gain(estimate) == pytest.approx(-best.fun, abs=5e-3)


def test_map_tends_to_ml_as_the_prior_flattens():
    rng = np.random.default_rng(0)
    prior, stats = random_gaussian(rng, 1, 3), random_stats(rng, 1, 3)
    ml = identity_transform(1, 3) + np.linalg.solve(stats.G, stats.k[..., None])[..., 0]
    gaps = [
        np.abs(TransformGaussian.of_rows(prior.mean, prior.precision / s).given(stats).mean - ml)
        for s in (1, 1e3, 1e6)
    ]
    assert gaps[0].max() > 0.05 and gaps[1].max() < 1e-3 and gaps[2].max() < 1e-6


@RANKS
def test_a_constrained_posterior_is_centred_on_the_mode(rank):
    rng = np.random.default_rng(rank)
    prior, stats = random_gaussian(rng, 1, 4, rank), random_stats(rng, 1, 4, 40, True)
    density = multivariate_normal(prior.mean.ravel(), dense_covariance(prior))

    def loss(w):
        return -stats.gain(w.reshape(prior.mean.shape)) - density.logpdf(w)

    best = optimize.minimize(loss, prior.mean.ravel())
    for start in (None, prior.given(random_stats(rng, 1, 4, 40, True))):
        assert loss(prior.given(stats, start).mean.ravel()) == pytest.approx(best.fun, abs=5e-3)


def test_the_constrained_evidence_with_its_jacobian_matches_numerical_integration():
    rng = np.random.default_rng(0)
    prior, stats = random_gaussian(rng, 1, 1, 1), random_stats(rng, 1, 1, 60, True)
    scales, shifts = np.linspace(0.3, 2.8, 120), np.linspace(-1, 1, 120)
    grid = np.array([[a, b] for a in scales for b in shifts])
    density = multivariate_normal(prior.mean.ravel(), dense_covariance(prior)).logpdf(grid)
    gains = [stats.gain(w[None, None]) for w in grid]
    integral = logsumexp(density + gains) + np.log(np.diff(scales)[0] * np.diff(shifts)[0])
    assert prior.log_evidence(stats, prior.given(stats)) == pytest.approx(integral, abs=0.02)


@pytest.mark.parametrize(
    ("items", "min_count", "outcome"),
    [
        (50, 0, None),
        (50, 100, "diagonal"),
        (4, 0, "diagonal"),
        (1, 0, "bias"),
        (9, 1e3, "identity"),
    ],
)
def test_ml_backs_off_as_far_as_its_data_demands(items, min_count, outcome):
    stats = random_stats(np.random.default_rng(0), 1, 6, items)
    prior, outcomes = flat_prior(stats, free_entries("full", 6), min_count)
    moved = np.abs(prior.given(stats).mean - identity_transform(1, 6)) > 1e-8
    assert outcomes == [outcome]
    assert moved.sum() == {None: 42, "diagonal": 12, "bias": 6, "identity": 0}[outcome]
