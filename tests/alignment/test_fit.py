import numpy as np
import pytest

from kaldi_bayes.alignment.scoring import Fit


@pytest.mark.parametrize("stretch", [1, 7, 30, 100])
def test_the_worst_stretch_is_the_one_of_all_that_falls_furthest_short(stretch):
    loglikes, background = np.random.default_rng(0).normal(-50, 3, (2, 30))
    short = np.where(loglikes < background, loglikes - background, 0)
    means = [short[start : start + stretch].mean() for start in range(max(31 - stretch, 1))]
    fit = Fit.of(loglikes, background, stretch)
    assert (fit.worst, fit.worst_start) == pytest.approx((min(means), np.argmin(means)))
    assert (fit.overall, fit.loglike) == pytest.approx((short.mean(), loglikes.mean()))
