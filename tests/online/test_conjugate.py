import numpy as np
import pytest
from scipy.stats import multivariate_normal

from kaldi_bayes import InputError, NormalWishart
from kaldi_bayes.online.conjugate import NormalGamma

PRIOR = NormalWishart(2.0, [0.5, -1.0], 5.0, [[2.0, 0.3], [0.3, 1.0]])


def log_density(p, mean, precision):
    """Huo and Lee, eq. 8, but for its constant."""
    error = mean - p.mu
    power = (p.alpha - len(mean)) * np.linalg.slogdet(precision)[1]
    return (power - p.tau * error @ precision @ error - np.trace(p.u @ precision)) / 2


def test_the_posterior_is_the_tempered_prior_times_the_likelihood():
    rng = np.random.default_rng(0)
    frames, weights = rng.normal(size=(7, 2)), rng.random(7)
    posterior, gaps = PRIOR.given(frames, weights, 0.8), []
    for _ in range(8):
        mean, root = rng.normal(size=2), rng.normal(size=(2, 5))
        likelihood = weights @ multivariate_normal(mean, np.linalg.inv(root @ root.T)).logpdf(
            frames
        )
        joint = 0.8 * log_density(PRIOR, mean, root @ root.T) + likelihood
        gaps.append(joint - log_density(posterior, mean, root @ root.T))
    assert np.ptp(gaps) < 1e-9


def test_the_mode_has_the_highest_density():
    rng, (mean, covariance) = np.random.default_rng(0), PRIOR.mode()
    precision = np.linalg.inv(covariance)
    for step in 0.01 * rng.normal(size=(20, 3, 2)):
        nearby = log_density(PRIOR, mean + step[0], precision + step[1:] + step[1:].T)
        assert nearby < log_density(PRIOR, mean, precision)


def test_refreshing_keeps_the_mode():
    refreshed = PRIOR.given([], forgetting=0.1)
    assert refreshed.tau == pytest.approx(0.2)
    np.testing.assert_allclose(refreshed.mode()[1], PRIOR.mode()[1])


def test_the_normal_gamma_is_the_normal_wishart_in_one_dimension():
    x = np.random.default_rng(0).normal(size=(6, 1))
    full = NormalWishart(2.0, [0.5], 4.0, [[1.5]]).given(x, forgetting=0.7)
    diagonal = NormalGamma(*np.reshape([2.0, 0.5, 3.0, 1.5], (4, 1, 1))).scaled(0.7)
    diagonal = diagonal.given(np.array([6.0]), x.sum(0)[None], (x**2).sum(0)[None])
    np.testing.assert_allclose(diagonal.mu[0], full.mode()[0])
    np.testing.assert_allclose(diagonal.variances, full.mode()[1])


@pytest.mark.parametrize(
    "call",
    [
        lambda: NormalWishart(0.0, [0.0], 2.0, [[1.0]]),
        lambda: NormalWishart(1.0, [0.0], 2.0, [[-1.0]]),
        lambda: NormalWishart(1.0, [0.0, 0.0], 2.0, [[1.0]]),
        lambda: NormalWishart(1.0, [0.0], 1.0, [[1.0]]).mode(),
        lambda: PRIOR.given(np.zeros((3, 3))),
        lambda: PRIOR.given(np.zeros((1, 2)), [-1.0]),
        lambda: PRIOR.given(np.zeros((1, 2)), forgetting=0),
    ],
)
def test_bad_hyperparameters_and_frames_are_refused(call):
    with pytest.raises(InputError):
        call()
