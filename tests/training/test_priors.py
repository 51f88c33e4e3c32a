from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.settings.priors import PriorOptions
from kaldi_bayes.training.moments import Metric, PosteriorSums
from kaldi_bayes.training.priors import estimate_prior
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.statistics import TransformStats
from tests.factories import (
    dense_covariance,
    random_gaussian,
    random_prior,
    random_stats,
    tiny_model,
)


def speakers(rng, truth, count, items=60):
    """Statistics of speakers whose transforms are drawn from `truth`."""
    draws = rng.multivariate_normal(truth.mean.ravel(), dense_covariance(truth), count)
    shape = truth.mean.shape
    return [random_stats(rng, *shape[:2], items, transform=w.reshape(shape)) for w in draws]


def estimate(blocks, dim, structure="full", start=None, **options):
    rng = np.random.default_rng(0)
    space = random_prior(rng, tiny_model(rng, dim), num_classes=1, structure=structure).space
    start = Metric.of(blocks[0], space.free).prior(100.0) if start is None else start
    derived = Prior(space, TransformMixture.of(start))
    keys = {str(i): f"speaker{i}" for i in range(len(blocks))}
    found = estimate_prior(keys, lambda key: blocks[int(key)], derived, PriorOptions(**options))
    return found.distribution


def evidence(prior, blocks):
    return np.mean([prior.log_evidence(stats, prior.given(stats)) for stats in blocks])


def test_the_sample_estimate_is_the_mean_and_covariance_of_ml_transforms():
    rng = np.random.default_rng(0)
    blocks = speakers(rng, random_gaussian(rng, 1, 2), 20)
    ml = np.array([np.linalg.solve(b.G, b.k[..., None])[0, :, :, 0] + np.eye(2, 3) for b in blocks])
    prior = estimate(blocks, 2, estimator="sample").likeliest
    np.testing.assert_allclose(prior.mean[0], ml.mean(0), atol=1e-6)
    np.testing.assert_allclose(prior.row_covariance[0, 1], np.cov(ml[:, 1].T, bias=True), atol=1e-6)


def test_ten_speakers_give_a_sound_prior_where_the_sample_estimate_is_singular():
    rng = np.random.default_rng(0)
    truth = random_gaussian(rng, 1, 14, spread=0.05)
    blocks, new = speakers(rng, truth, 10, 2000), speakers(rng, truth, 40, 100)
    with pytest.raises(InputError, match=r"needs 16 blocks .* has 10"):
        estimate(blocks, 14, estimator="sample")
    assert evidence(estimate(blocks, 14), new) > 0.85 * evidence(truth, new) > 0


def test_em_never_lowers_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    blocks = speakers(rng, random_gaussian(rng, 1, 3, 2), 30, 20)
    metric = Metric.of(sum(blocks[1:], blocks[0]), np.ones((3, 4), bool))
    prior, history = random_gaussian(rng, 1, 3, 2), []
    for _ in range(8):
        history.append(evidence(prior, blocks))
        sums = PosteriorSums.like(prior)
        for stats in blocks:
            sums.add(prior.jointly_given(stats))
        prior = sums.moments().prior(metric, 2, 0.0)
    assert np.diff(history).min() > 0


@pytest.mark.parametrize("rank", [0, 2])
def test_held_out_speakers_find_the_rank_and_em_finds_the_covariance(rank):
    rng = np.random.default_rng(rank)
    truth = random_gaussian(rng, 1, 4, rank, spread=0.1)
    truth = TransformGaussian(truth.mean, truth.precision, 2 * truth.loading)
    prior = estimate(speakers(rng, truth, 200, 400), 4, shrinkage=0).likeliest
    assert rank <= prior.rank <= 2.5 * rank  # The grid steps from 2 to 5.
    error = np.linalg.norm(dense_covariance(prior) - dense_covariance(truth))
    assert error < 0.3 * np.linalg.norm(dense_covariance(truth))


def test_a_mixture_finds_two_groups_of_unequal_size():
    rng = np.random.default_rng(0)
    precision = random_gaussian(rng, 1, 2, spread=0.05).precision
    means = identity_transform(1, 2) + 0.5, identity_transform(1, 2) - 0.5
    groups = [TransformGaussian.of_rows(mean, precision) for mean in means]
    blocks = speakers(rng, groups[0], 150) + speakers(rng, groups[1], 50)
    mixture = estimate(blocks, 2, rank=0, num_components=2, num_iters=8)
    assert sorted(np.exp(mixture.log_weights)) == pytest.approx([0.25, 0.75], abs=0.03)
    np.testing.assert_allclose(mixture.likeliest.mean, means[0], atol=0.06)
    assert evidence(mixture, blocks) > evidence(estimate(blocks, 2, rank=0), blocks)


def test_a_diagonal_prior_holds_the_other_entries_still():
    rng = np.random.default_rng(0)
    blocks = speakers(rng, random_gaussian(rng, 1, 3, 1), 20)
    moved = estimate(blocks, 3, "diagonal", rank=2).given(blocks[0]).mean[0] - np.eye(3, 4)
    assert np.argwhere(np.abs(moved[:, :3]) > 1e-8).tolist() == [[0, 0], [1, 1], [2, 2]]


def test_too_few_speakers_for_a_mixture_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="too few for this --num-components"):
        estimate(speakers(rng, random_gaussian(rng, 1, 2), 3), 2, num_components=2)


@pytest.mark.parametrize("count", [1, 2, 6])
def test_a_handful_of_speakers_do_no_harm_to_a_start_that_is_right(count):
    rng = np.random.default_rng(count)
    rows = Metric.of(random_stats(rng, 1, 10, 2000), np.ones((10, 11), bool)).prior(200.0)
    truth = TransformGaussian(rows.mean, rows.precision, 0.1 * rng.normal(size=(1, 10, 11, 3)))
    blocks, new = speakers(rng, truth, count, 2000), speakers(rng, truth, 60, 100)
    assert evidence(estimate(blocks, 10, start=truth), new) > 0.97 * evidence(truth, new) > 0


def test_one_speaker_moves_the_prior_to_a_new_domain():
    rng = np.random.default_rng(0)
    start = random_gaussian(rng, 1, 10, spread=0.03)
    truth = replace(start, mean=start.mean + 0.15 * rng.normal(size=start.mean.shape))
    prior = estimate(speakers(rng, truth, 1, 5000), 10, start=start)
    assert np.linalg.norm(prior.mean - truth.mean) < 0.4 * np.linalg.norm(start.mean - truth.mean)


def test_imaginary_blocks_add_what_many_real_ones_from_their_source_would():
    rng = np.random.default_rng(0)
    source, prior = random_gaussian(rng, 1, 2, 2), random_gaussian(rng, 1, 2, 1)
    real, imaginary = PosteriorSums.like(prior), PosteriorSums.like(prior)
    spread, G = np.linalg.cholesky(dense_covariance(source)), 1e7 * np.tile(np.eye(3), (1, 2, 1, 1))
    for step in [*spread.T, *-spread.T]:  # These points have the source's mean and covariance.
        change = source.mean + 6**0.5 * step.reshape(1, 2, 3) - identity_transform(1, 2)
        real.add(prior.jointly_given(TransformStats(G, 1e7 * change, np.ones(1))))
    imaginary.add_imaginary(source, prior, 12)
    for name, values in vars(real).items():
        np.testing.assert_allclose(getattr(imaginary, name), values, atol=1e-3)
