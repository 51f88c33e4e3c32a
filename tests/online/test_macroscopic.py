import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.online.macroscopic import FullMacroscopic, Macroscopic, Serial
from kaldi_bayes.online.predictors import Prediction, Stay, TreeBias, TreeMllr
from kaldi_bayes.settings.online import MacroscopicOptions
from tests.online.speech import MODEL, predictor

G = MODEL.gaussians


class Given(Stay):
    def __init__(self, A, nu):
        self.A, self.nu = A, nu

    def predict(self, known, stats):
        return Prediction(known["means"] @ self.A.T + self.nu, [(np.arange(len(G)), self.A)])


def stats_at(means, counts):
    counts = np.broadcast_to(counts, len(G)).astype(float)
    return ModelStats(counts, counts[:, None] * means, np.zeros_like(means), np.zeros(1))


@pytest.mark.parametrize(
    ("kind", "A"),
    [(FullMacroscopic, [[0.9, 0.4], [-0.3, 1.1]]), (Macroscopic, [[0.9, 0.0], [0.0, 1.2]])],
)
def test_eq_11_is_a_plain_kalman_filter_run_frame_by_frame(kind, A):
    rng, A, nu, u0 = np.random.default_rng(0), np.array(A), np.array([0.2, -0.1]), 4.0
    learner = kind(MODEL, Given(A, nu), MacroscopicOptions(u0=u0))
    known, means, covariances = learner.start(), G.means.copy(), np.zeros((len(G), 2, 2))
    for _ in range(5):
        frames = [rng.normal(size=(n, 2)) for n in rng.integers(0, 4, len(G))]
        sums = np.array([x.sum(0) for x in frames])
        counts = np.array([len(x) for x in frames], float)
        known = learner.step(known, ModelStats(counts, sums, sums, np.zeros(1)))
        for m, own in enumerate(frames):
            R = np.diag(1 / G.inv_vars[m])
            x, P = A @ means[m] + nu, A @ covariances[m] @ A.T + R / u0
            for frame in own:
                K = P @ np.linalg.inv(P + R)
                x, P = x + K @ (frame - x), (np.eye(2) - K) @ P
            means[m], covariances[m] = x, P
        np.testing.assert_allclose(known["means"], means, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (Macroscopic, "bias"),
        (Macroscopic, "mllr"),
        (Macroscopic, "bayes"),
        (FullMacroscopic, "mllr"),
    ],
)
def test_a_large_u0_gives_the_predictor_and_a_small_one_gives_ml(kind, name):
    rng = np.random.default_rng(0)
    steps = [G.means + rng.normal(0.5, 0.3, G.means.shape) for _ in range(3)]

    def means(learner):
        known = learner.start()
        for observed in steps:
            known = learner.step(known, stats_at(observed, 5))
        return known["means"]

    large, small = (kind(MODEL, predictor(name), MacroscopicOptions(u0=u)) for u in (1e9, 1e-5))
    np.testing.assert_allclose(means(large), means(Serial(MODEL, predictor(name))), atol=1e-6)
    np.testing.assert_allclose(means(small), steps[-1], atol=1e-4)
    assert np.abs(means(large) - steps[-1]).max() > 0.1


@pytest.mark.parametrize(("kind", "A"), [(TreeBias, np.eye(2)), (TreeMllr, [[0.8, 0.3], [0, 1.2]])])
def test_a_tree_predictor_finds_the_transform_behind_the_data(kind, A):
    moved, counts = G.means @ np.transpose(A) + [1.0, -2.0], np.arange(len(G)) % 3 * 4
    found = kind(G, 4, 30.0).predict({"means": G.means}, stats_at(moved, counts))
    np.testing.assert_allclose(found.means, moved, atol=1e-5)


@pytest.mark.parametrize("kind", [TreeBias, TreeMllr])
def test_classes_back_off_to_the_root_and_then_to_no_change(kind):
    stats = stats_at(G.means + np.random.default_rng(0).normal(size=G.means.shape), 10)
    share = 3 if kind is TreeBias else 1

    def means(classes, min_count):
        return kind(G, classes, min_count * share).predict({"means": G.means}, stats).means

    np.testing.assert_allclose(means(2, 180), means(1, 0), atol=1e-8)
    assert not np.allclose(means(2, 10), means(1, 0))
    assert np.array_equal(means(2, 181), G.means)


def test_the_bayesian_predictor_gives_the_same_means_in_steps_as_at_once():
    rng, learner = np.random.default_rng(0), Serial(MODEL, predictor("bayes"))
    first, second = (stats_at(rng.normal(size=G.means.shape), 2) for _ in range(2))
    in_steps = learner.step(learner.step(learner.start(), first), second)
    np.testing.assert_allclose(
        in_steps["means"], learner.step(learner.start(), first + second)["means"]
    )


def test_full_covariances_that_would_not_fit_are_refused():
    with pytest.raises(InputError, match="--covariance=diagonal"):
        FullMacroscopic(MODEL, Stay(), MacroscopicOptions(max_memory=1e-4))
