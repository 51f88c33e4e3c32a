import numpy as np
import pytest
from scipy import special

from kaldi_bayes.evaluation.confidence import Calibration, normalised_cross_entropy


def test_the_fit_recovers_the_line_that_made_the_data():
    rng = np.random.default_rng(0)
    odds = rng.uniform(-5, 5, 20000)
    correct = rng.random(len(odds)) < special.expit(0.4 * odds - 0.7)
    fit = Calibration.fit(special.expit(odds), correct)
    assert (fit.slope, fit.offset) == pytest.approx((0.4, -0.7), abs=0.05)


def test_nce_is_0_for_the_share_of_right_words_and_1_for_certainty():
    correct = np.arange(10) < 7
    assert normalised_cross_entropy(np.full(10, 0.7), correct) == pytest.approx(0)
    assert normalised_cross_entropy(correct.astype(float), correct) == 1
