"""Empirical Bayes on synthetic speakers, whose true distribution is known."""

from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes.ragged import sample_of
from kaldi_bayes.training.refinement import Refinement, refined
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import TransformStats
from tests.factories import random_prior, tiny_model

DIM, SPREAD = 16, 0.05
SHAPE = 1, DIM, DIM + 1
UNIT = np.tile(np.eye(DIM + 1), (1, DIM, 1, 1))


def rows(mean=0.0, spread=SPREAD, loading=None):
    loading = np.zeros((*SHAPE, 0)) if loading is None else loading
    return TransformGaussian(identity_transform(1, DIM) + mean, UNIT / spread**2, loading)


def speakers(rng, truth, count, frames=2000):
    """Return transforms from `truth`, and the statistics of some frames under each."""
    noise = rng.normal(size=(count, *SHAPE)) * truth.precision[0, 0, 0, 0] ** -0.5
    factor = np.moveaxis(truth.loading @ rng.normal(size=(truth.rank, count)), -1, 0)
    transforms = truth.mean + factor + noise
    ks = frames * (transforms - identity_transform(1, DIM))
    ks += frames**0.5 * rng.normal(size=ks.shape)
    return transforms, [TransformStats(frames * UNIT, k, np.array([frames * 1.0])) for k in ks]


def refine(start, stats):
    rng = np.random.default_rng(0)
    like = random_prior(rng, tiny_model(rng, DIM), num_classes=1)
    prior = replace(like, distribution=TransformMixture.of(start))
    return refined(prior, iter(stats)).distribution.likeliest


def error(prior, transforms, stats):
    """The mean squared error of the posteriors' means."""
    return np.mean([(prior.given(s).mean - w) ** 2 for w, s in zip(transforms, stats, strict=True)])


def test_a_shared_shift_is_found_and_a_chance_one_is_not():
    rng = np.random.default_rng(0)
    shift = 2 * SPREAD * rng.normal(size=SHAPE)
    found = refine(rows(), speakers(rng, rows(shift), 20, 20_000)[1]).mean - rows().mean
    assert np.linalg.norm(found - shift) < 0.15 * np.linalg.norm(shift)
    transforms, stats = speakers(rng, rows(), 4, 20_000)
    chance = np.linalg.norm(transforms.mean(0) - rows().mean)
    assert np.linalg.norm(refine(rows(), stats).mean - rows().mean) < 0.2 * chance


@pytest.mark.parametrize("for_others", [True, False])
def test_a_shift_along_the_factor_moves_the_mean_and_the_speakers_depart_from_there(for_others):
    rng = np.random.default_rng(0)
    loading = 2 * SPREAD * rng.normal(size=(*SHAPE, 2))
    shift = loading @ [3, -2] + 2 * SPREAD * rng.normal(size=SHAPE)
    transforms, stats = speakers(rng, rows(shift, loading=loading), 20, 20_000)
    found = Refinement.of(rows(loading=loading), stats, for_others)
    assert np.linalg.norm(found.centre.mean - transforms.mean(0)) < 0.05 * np.linalg.norm(shift)
    # For the speakers themselves, each one's own row noise is left out.
    errors = found.centre.mean + found.departures - transforms
    assert np.sqrt(np.mean(errors**2)) < (0.2 if for_others else 1.1) * SPREAD


def test_speakers_who_vary_as_the_factor_says_leave_it_its_size():
    rng = np.random.default_rng(0)
    truth = rows(loading=2 * SPREAD * rng.normal(size=(*SHAPE, 4)))
    found = refine(truth, speakers(rng, truth, 40)[1])
    assert np.linalg.norm(found.loading) == pytest.approx(np.linalg.norm(truth.loading), rel=0.1)


@pytest.mark.parametrize("times", [0.5, 1, 2])
def test_the_size_of_the_row_noise_is_found(times):
    _, stats = speakers(np.random.default_rng(0), rows(spread=times * SPREAD), 40, 20_000)
    spread = refine(rows(), stats).precision[0, 0, 0, 0] ** -0.5
    assert spread == pytest.approx(times * SPREAD, rel=0.07)


def test_a_new_direction_is_found_and_serves_short_utterances_almost_as_the_truth_does():
    rng = np.random.default_rng(0)
    truth = rows(loading=2 * SPREAD * rng.normal(size=(*SHAPE, 1)))
    transforms, stats = speakers(rng, truth, 100, 200)
    prior = refine(rows(), stats)
    found, true = prior.loading[..., 0].ravel(), truth.loading.ravel()
    assert abs(found @ true) > 0.97 * np.linalg.norm(found) * np.linalg.norm(true)
    assert error(prior, transforms, stats) < 0.5 * error(rows(), transforms, stats)
    assert error(prior, transforms, stats) < 1.4 * error(truth, transforms, stats)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_speakers_own_noise_is_not_counted_twice(count):
    rng = np.random.default_rng(count)
    truth = rows(loading=SPREAD * rng.normal(size=(*SHAPE, 10)))
    transforms, stats = speakers(rng, truth, count, 200)
    least = error(truth, transforms, stats)
    assert error(refine(truth, stats), transforms, stats) < 1.03 * least
    with_own = Refinement.of(truth, stats, for_others=True).prior(20)
    assert error(with_own, transforms, stats) > error(refine(truth, stats), transforms, stats)


def test_a_wild_speaker_or_one_with_no_speech_hardly_moves_the_prior():
    rng = np.random.default_rng(0)
    transforms, stats = speakers(rng, rows(), 12)
    (wild,) = speakers(rng, rows(spread=30 * SPREAD), 1)[1]
    broken = replace(wild, k=wild.k * np.nan)
    prior = refine(rows(), [*stats, wild, broken, TransformStats.zeros(1, DIM)])
    assert error(prior, transforms, stats) < 1.05 * error(rows(), transforms, stats)
    assert prior.precision[0, 0, 0, 0] ** -0.5 < 1.2 * SPREAD


def test_no_speakers_leave_the_prior_as_it_is():
    assert refine(start := rows(), []) is start


def test_a_sample_is_bounded_and_spans_the_list():
    sample = sample_of(range(10_000), 256)
    assert (len(set(sample)), sample[0], sample[-1] > 9900) == (256, 0, True)
    assert sample_of("abc", 256) == ["a", "b", "c"]
