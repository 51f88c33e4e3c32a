from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes.settings import constants
from kaldi_bayes.speaker.tree import Residuals, ShiftTree, spreads_of
from tests.factories import tiny_model
from tests.speaker import reference

MODEL = tiny_model(np.random.default_rng(0), 3, 4, 20)
G, TREE, SPREADS = MODEL.gaussians, ShiftTree.of(MODEL), spreads_of({})
PHONES = TREE.nodes[0]


def residuals(counts, shifts, variances=1.0):
    """Of frames that lie `shifts` from the means, with these multiples of the variances."""
    counts = np.broadcast_to(counts, len(G)).astype(np.float32)
    squares = counts[:, None] * (shifts**2 + variances / G.inv_vars)
    by_phone = TREE.squares(np.arange(len(G)), squares, np.ones(len(G)))
    return Residuals(counts, (counts[:, None] * shifts).astype(np.float32), by_phone)


def test_with_no_speech_the_model_stays_as_it_is():
    after = TREE.given(residuals(0, np.ones(3)), SPREADS, G, scaled=False)
    for name in ("means", "inv_vars", "log_weights"):
        assert getattr(after, name) == pytest.approx(getattr(G, name))


def test_with_endless_speech_all_parameters_are_the_ml_ones():
    rng = np.random.default_rng(1)
    counts, shifts = 1e5 * rng.uniform(1, 3, len(G)), rng.normal(size=G.means.shape)
    ratios = rng.uniform(0.7, 2, (PHONES.max() + 1, 3))[PHONES]
    after = TREE.given(residuals(counts, shifts, ratios), SPREADS, G, scaled=False)
    assert after.means == pytest.approx(G.means + shifts, abs=3e-3)
    assert G.inv_vars / after.inv_vars == pytest.approx(ratios, abs=3e-3)
    shares = counts / np.bincount(G.pdfs, counts)[G.pdfs]
    assert np.exp(after.log_weights) == pytest.approx(shares, abs=1e-4)


def test_variances_that_fmllr_has_scaled_already_change_only_against_each_other():
    after = TREE.given(residuals(1e3, np.zeros(3), 2.0), SPREADS, G, scaled=True)
    assert after.inv_vars == pytest.approx(G.inv_vars, rel=0.01)


@pytest.mark.parametrize("levels", [(0, 1, 1, 1, 1), (1, 0, 0, 0, 1)], ids=["nested", "regions"])
def test_shifts_are_the_posterior_mean_of_the_joint_gaussian(levels):
    rng, spreads = np.random.default_rng(2), SPREADS * np.maximum(levels, 1e-7)
    found = residuals(rng.poisson(0.5, len(G)) * 20, rng.normal(size=G.means.shape))
    wanted = reference.tree_shifts(TREE, spreads, found.counts, found.sums)
    assert TREE.shifts(found, spreads) == pytest.approx(wanted, abs=1e-3)


def test_a_smooth_change_reaches_a_phone_that_was_never_seen():
    shifts, unseen = np.sin(G.means[:, ::-1]) / 2, PHONES == 5
    found = TREE.shifts(residuals(500 * ~unseen, shifts), SPREADS)
    assert np.std(found[unseen] - shifts[unseen]) < np.std(shifts[unseen]) / 3


def test_the_spreads_are_learnt_from_how_well_halves_of_speakers_agree():
    rng, truth, parts = np.random.default_rng(3), SPREADS * [0.5, 8, 0.1, 3, 2], []
    root = np.linalg.cholesky(reference.tree_covariance(TREE, truth))
    for _ in range(300):
        shifts = root @ rng.normal(size=G.means.shape) / np.sqrt(1 / (1 / G.inv_vars).mean(0))
        xi = reference.extended(G.means)  # The speaker's transform takes the affine part.
        shifts -= xi @ np.linalg.lstsq(xi, shifts, rcond=None)[0]
        noisy = (shifts + rng.normal(size=shifts.shape) / 5 for _ in range(2))
        parts.append(TREE.agreement(*(residuals(rng.poisson(20, len(G)), each) for each in noisy)))
    levels = [0, 1, 2, 4]  # In a monophone model, a state and its pdf are one level.
    found = np.add.reduceat(sum(parts[1:], parts[0]).spreads(SPREADS), levels)
    assert found == pytest.approx(np.add.reduceat(truth, levels), rel=0.25)
    nothing = TREE.agreement(*[residuals(0, shifts)] * 2)
    assert nothing.spreads(SPREADS) == pytest.approx(SPREADS)


def test_a_speaker_has_as_much_say_as_the_prior_when_both_halves_together_hold_enough_speech():
    shifts = np.random.default_rng(4).normal(size=G.means.shape)
    half = residuals(constants.SPREAD_FRAMES / 2 / len(G), shifts)
    # Each level on its own, with speech that shows three times the prior's spread.
    alone = replace(TREE.agreement(half, half), matrix=np.eye(len(SPREADS)), vector=3 * SPREADS)
    assert alone.spreads(SPREADS) == pytest.approx(2 * SPREADS, rel=1e-4)
