"""The boundaries' posterior, beside enumeration and beside sounds whose edges are known."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes.alignment import boundaries
from kaldi_bayes.alignment.boundaries import Boundaries, kinds_of
from kaldi_bayes.alignment.graphs import BestPath
from kaldi_bayes.alignment.scoring import FrameScorer
from kaldi_bayes.alignment.timing import Clock
from kaldi_bayes.experiment.system import System
from kaldi_bayes.io.audio_features import Framing
from kaldi_bayes.kernels.chains import entry_posteriors
from tests.alignment import toy
from tests.factories import random_alignment, sample_features, tiny_model


@pytest.mark.parametrize("seed", range(6))
def test_the_posteriors_are_those_of_enumerating_every_path(seed):
    rng, reach = np.random.default_rng(seed), 2
    starts = np.append(0, np.cumsum(rng.integers(1, 7, 4)))
    frames = starts[-1]
    scores, stays = rng.normal(size=(4, frames)), np.log(rng.uniform(0.1, 0.9, 4))
    bonuses, rewarded = rng.normal(size=frames), rng.integers(0, 2, 5).astype(float)
    wanted = np.zeros((5, 2 * reach + 1))
    for moves in itertools.product(range(-reach, reach + 1), repeat=3):
        own = starts + np.array([0, *moves, 0])
        if (np.diff(own) > 0).all():
            total = sum(scores[s, own[s] : own[s + 1]].sum() for s in range(4))
            total += stays @ (np.diff(own) - 1) + rewarded[1:4] @ bonuses[own[1:4]]
            wanted[np.arange(5), own - starts + reach] += np.exp(total)
    offsets = np.arange(4) * frames
    found = entry_posteriors(starts, reach, scores.ravel(), offsets, stays, bonuses, rewarded)
    np.testing.assert_allclose(found, wanted / wanted[0].sum(), atol=1e-7)


def test_true_edges_fall_below_the_median_and_each_end_of_the_90_percent_interval_as_often_as_due():
    rng = np.random.default_rng(0)
    model = tiny_model(rng, gaussians_per_pdf=1, speech_phones=10)
    tables, unit = model.transitions, np.ones_like(model.gaussians.inv_vars)
    model = replace(model, gaussians=replace(model.gaussians, inv_vars=unit))
    onward = random_alignment(rng, model, rng.integers(2, 12, 4000), 8000)
    lengths = rng.geometric(tables.probability[onward])
    tids = np.repeat(onward - 1, lengths)  # A state's self-loop is numbered just before its exit.
    tids[np.cumsum(lengths) - lengths] = onward
    path, features = BestPath.of_tids(tids, tables), sample_features(rng, model, tids)
    # These scorers are too sure by just as much as the acoustics are flattened.
    sure = FrameScorer(tables, replace(model.gaussians, inv_vars=unit / boundaries._MODEL_WEIGHT))
    found = Boundaries([sure, sure], np.arange(12)).of(path, features, features)
    true = path.edges + rng.uniform(-0.5, 0.5, len(path.edges))
    assert (true[:, None] < found).mean(0) == pytest.approx([0.5, 0.05, 0.95], abs=0.02)


@pytest.fixture(scope="module")
def aligned():
    features, words = toy.speech(3)
    finder = Boundaries([toy.scorer()], kinds_of(toy.LANG.phone_labels, [1]))
    return toy.path_of(words, features), features, finder


def test_with_sharp_acoustics_the_median_is_viterbis_and_parts_join_up(aligned, monkeypatch):
    path, features, finder = aligned
    whole = finder.of(path, features, features)
    assert (whole[:, 1] <= whole[:, 0]).all() and (whole[:, 0] <= whole[:, 2]).all()
    monkeypatch.setattr(boundaries, "_STATES", 40)
    np.testing.assert_allclose(finder.of(path, features, features), whole, atol=0.01)
    monkeypatch.setattr(boundaries, "_MODEL_WEIGHT", 1.0)
    assert np.median(np.abs(finder.of(path, features, features)[:, 0] - path.edges)) < 0.1


def test_boundaries_move_to_where_the_spectrum_changes(aligned):
    path, features, finder = aligned
    rng, true = np.random.default_rng(0), path.edges.copy()
    true[1:-1] += rng.choice([-1, 1], len(true) - 2)
    raw = np.repeat(rng.normal(size=(len(true) - 1, 13)), np.diff(true), 0)
    raw = 10 * (raw + 0.02 * rng.normal(size=raw.shape))
    fitted = finder.fitted(lambda: iter([(path, features, raw)]), System(toy.SYSTEM.path).front_end)
    errors = [
        np.abs(each.of(path, features, raw)[:, 0] - true).mean()
        for each in (finder, replace(fitted, own=None), fitted)
    ]
    assert errors[2] < errors[1] < 0.6 < 0.9 < errors[0]


@pytest.mark.parametrize(("snip_edges", "between"), [(True, 0.1075), (False, 0.1)])
def test_an_edge_lies_midway_between_two_frames_centres(snip_edges, between):
    framing = Framing(snip_edges=snip_edges)
    times = Clock(framing.step, framing.lag, 2.0, 3.0).seconds(np.array([[0.0], [10], [98]]))
    assert times.ravel() == pytest.approx([2, 2 + between, 3])
