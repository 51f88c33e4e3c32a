import numpy as np
import pytest

from kaldi_bayes.transforms import tree as module
from kaldi_bayes.transforms.tree import TransformTree
from tests.factories import SILENCE, tiny_model

MODEL = tiny_model(np.random.default_rng(0), 3, 4, 20)
G, TREE = MODEL.gaussians, TransformTree.of(MODEL, [SILENCE])


def given(counts, shifts):
    """The Gaussians after frames that lie `shifts` from the means."""
    counts = np.broadcast_to(counts, len(G)).astype(float)
    return TREE.given(counts, counts[:, None] * shifts)


def test_with_no_speech_the_model_stays_as_it_is():
    after = given(0, np.ones(3))
    assert after.means == pytest.approx(G.means)
    assert after.log_weights == pytest.approx(G.log_weights)


def test_with_endless_speech_means_and_weights_are_the_ml_ones():
    rng = np.random.default_rng(1)
    counts, shifts = 1e6 * rng.uniform(1, 3, len(G)), rng.normal(size=G.means.shape)
    after = given(counts, shifts)
    assert after.means == pytest.approx(G.means + shifts, abs=1e-3)
    shares = counts / np.bincount(G.pdfs, counts)[G.pdfs]
    assert np.exp(after.log_weights) == pytest.approx(shares, abs=1e-4)


def test_what_one_gaussian_learns_reaches_the_others_by_their_distance_in_the_tree(monkeypatch):
    monkeypatch.setattr(module, "_GROUP", 1e12)
    pdf = 3  # the first state of the first speech phone, whose second is pdf 4
    seen = np.arange(len(G)) == G.offsets[pdf]
    moves = (given(60 * seen, np.ones(3)).means - G.means)[:, 0]
    # Each level takes count / (count + prior) of what the levels above it have left.
    phone = 60 / 120
    state = phone + (1 - phone) * 60 / 120
    own_pdf = state + (1 - state) * 60 / 100
    wanted = np.select(
        [seen, G.pdfs == pdf, G.pdfs == pdf + 1], [own_pdf + (1 - own_pdf) * 0.6, own_pdf, phone]
    )
    assert moves == pytest.approx(wanted, abs=1e-5)


def test_a_groups_transform_moves_phones_that_were_never_seen():
    rng = np.random.default_rng(2)
    shifts = G.means @ rng.normal(size=(3, 3)) + rng.normal(size=3)
    rows = max((rows for rows, _ in TREE.groups), key=len)
    phones = TREE.levels[0][0][G.pdfs]
    unseen = phones == phones[rows[0]]
    after = given(1e7 * ~unseen, shifts)
    assert after.means[unseen] == pytest.approx((G.means + shifts)[unseen], abs=0.02)


def test_silence_shares_no_group_with_speech():
    assert [set(G.pdfs[rows]) for rows, _ in TREE.groups].count({0, 1, 2}) == 1
