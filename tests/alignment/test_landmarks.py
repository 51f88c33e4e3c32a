import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

from kaldi_bayes.alignment.landmarks import Loudness, OwnPhones, log_change
from kaldi_bayes.experiment.system import System
from tests.alignment import toy


def test_loudness_usually_steps_by_one_whether_the_speech_is_quick_or_slow():
    rng, front_end = np.random.default_rng(0), System(toy.SYSTEM.path).front_end
    noise = rng.normal(size=(1000, 13))
    for raw in (noise, noise.cumsum(0)):
        steps = np.diff(Loudness.of(front_end, raw)(raw), axis=0)
        assert np.median(np.linalg.norm(steps, axis=1)) == pytest.approx(1, rel=0.02)


def test_change_peaks_at_the_first_frame_of_a_new_sound_and_falls_alike_on_both_sides():
    change = log_change(np.repeat([[0.0, 1.0], [3.0, 5.0]], 10, 0))
    assert change[10] > change[9] > change[8] == change[0]
    assert change[9:0:-1] == pytest.approx(change[11:])


def test_a_speakers_own_phones_give_the_posteriors_of_the_gaussians_that_made_them():
    rng, labels = np.random.default_rng(0), np.arange(30_000) % 3
    means, covariance = rng.normal(2, 1, (3, 2)), np.array([[1, 0.6], [0.6, 0.8]])
    frames = means[labels] + rng.multivariate_normal([0, 0], covariance, len(labels))
    own = OwnPhones.of(zip(np.split(frames, 2), np.split(labels, 2), strict=True), 3, 2)
    true = np.stack([multivariate_normal(mean, covariance).logpdf(frames) for mean in means], 1)
    np.testing.assert_allclose(softmax(own.loglikes(frames), 1), softmax(true, 1), atol=0.03)
