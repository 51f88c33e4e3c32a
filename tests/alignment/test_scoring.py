"""The scorer's densities in one dimension, where they can be integrated."""

import numpy as np
import pytest

from kaldi_bayes.alignment.scoring import FrameScorer
from tests.factories import tiny_model

MODEL = tiny_model(np.random.default_rng(0), dim=1, gaussians_per_pdf=3)
SCORER = FrameScorer(MODEL.transitions, MODEL.gaussians)
TIDS = np.flatnonzero(MODEL.transitions.is_self_loop)  # one for each pdf
GRID, STEP = np.linspace(-12, 12, 5000, retstep=True)


def moments(scorer, tid):
    """Return the integrals of 1, x and its square: under a pdf, and under the background."""
    loglikes = scorer.along(GRID[:, None].astype(np.float32), np.full(len(GRID), tid))
    return STEP * np.exp(loglikes) @ GRID[:, None] ** [0, 1, 2]


def test_under_fmllr_both_scores_are_densities_of_the_features_as_they_were():
    plain = moments(SCORER, TIDS[0])
    moved = moments(SCORER.transformed(np.array([[2.0, 0.5]])), TIDS[0])
    assert moved[:, 0] == pytest.approx(1, abs=1e-4)
    assert 2 * moved[:, 1] + 0.5 == pytest.approx(plain[:, 1], abs=1e-4)


def test_merging_gaussians_keeps_the_mean_and_variance_of_each_state_and_of_all():
    own, background = np.stack([moments(SCORER, tid) for tid in TIDS], 1)
    merged = [moments(SCORER.without_context, tid)[0] for tid in TIDS]
    np.testing.assert_allclose(merged, own, atol=1e-4)
    np.testing.assert_allclose(background[0], own.mean(0), atol=1e-4)
