from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.paths import FixedPaths, HmmPaths
from kaldi_bayes.hmm.transitions import Transitions
from tests.factories import all_alignments, random_alignment, reordered, tiny_model


def align(paths, table):
    """Run on a (frames, pdfs) table; return log-likelihoods and occupancies in the same form."""
    cells = np.arange(len(paths.cells))
    frames, pdfs = np.minimum(paths.cells.frames(cells), len(table) - 1), paths.cells.pdfs(cells)
    states = paths.align(table[frames, pdfs])
    occupancies = np.zeros((len(states.loglikes), *table.shape))
    for h, own in enumerate(occupancies):
        np.add.at(own, (frames, pdfs), states.occupancy(h, len(cells)))
    return states.loglikes, occupancies


def brute_force(model, alignments, table):
    tids = np.array(alignments)
    pdfs, frames = model.transitions.pdf[tids], np.arange(tids.shape[1])
    scores = (table[frames, pdfs] + model.transitions.log_prob[tids]).sum(1)
    occupancy = np.zeros(table.shape)
    np.add.at(occupancy, (frames, pdfs), np.exp(scores - logsumexp(scores))[:, None])
    return logsumexp(scores), occupancy


def phone_ends(model, alignment):
    return np.flatnonzero(model.transitions.target[list(alignment)] < 0)


@pytest.mark.parametrize("band", [0, 1, 100])
@pytest.mark.parametrize("seed", range(6))
def test_forward_backward_is_exact_within_its_band(seed, band):
    rng = np.random.default_rng(seed)
    model, frames = tiny_model(rng), 10
    table = rng.normal(-50, rng.choice([1, 30]), (frames, 9)).astype(np.float32)
    hypotheses = [rng.integers(1, 5, rng.integers(1, 4)).tolist() for _ in range(4)] + [[1, 2, 1]]
    everything = [list(all_alignments(model, phones, frames)) for phones in hypotheses]
    given = [each[rng.integers(len(each))] for each in everything]
    stored = np.array([reordered(model, each) if seed % 2 else each for each in given])
    loglikes, occupancies = align(HmmPaths(model, stored, band), table)
    for h, own in enumerate(given):
        ends = phone_ends(model, own)
        near = [a for a in everything[h] if np.abs(phone_ends(model, a) - ends).max() <= band]
        total, occupancy = brute_force(model, near, table)
        counted = model.transitions.log_prob[list(own)].sum()
        assert loglikes[h] + counted == pytest.approx(total, abs=1e-4)
        np.testing.assert_allclose(occupancies[h], occupancy, atol=1e-5)


def test_realignment_visits_a_silence_state_that_the_alignment_skipped():
    model = tiny_model(np.random.default_rng(0))
    skipping = next(
        a for a in all_alignments(model, [1], 3) if 1 not in model.transitions.pdf[[*a]]
    )
    table = np.zeros((3, 9), np.float32)
    table[1, 1] = 30
    _, occupancies = align(HmmPaths(model, np.array([skipping]), 5), table)
    assert occupancies[0, 1, 1] == pytest.approx(1)


def test_the_tree_gives_a_skipped_state_that_depends_on_context():
    class Tree:
        context_width, central_position = 3, 1

        def pdf(self, context, pdf_class):
            assert (context, pdf_class) == ([2, 1, 0], 1)
            return 8

    model = tiny_model(np.random.default_rng(0))
    given = next(
        a for a in all_alignments(model, [2, 1], 5) if 1 not in model.transitions.pdf[[*a]]
    )
    source = model.transitions.source  # Silence's middle state gets a second pdf.
    tuples = np.vstack([source.tuples, [[1, 1, 8, 8]]])
    source = replace(source, tuples=tuples, log_probs=np.append(source.log_probs, [-0.7, -0.7]))
    model = replace(model, transitions=Transitions.of(source))
    table = np.zeros((5, 9), np.float32)
    table[3, [1, 8]] = 30
    for tree, wanted in ((Tree(), [0, 1]), (None, [0, 0])):
        _, occupancies = align(HmmPaths(replace(model, tree=tree), np.array([given]), 5), table)
        assert occupancies[0, 3, [1, 8]] == pytest.approx(wanted)


def test_a_long_utterance_with_wild_likelihoods_stays_finite_and_above_its_alignment():
    rng = np.random.default_rng(0)
    model = tiny_model(rng)
    alignment = random_alignment(rng, model, rng.integers(1, 5, 300).tolist(), 3000)[None]
    table = rng.normal(0, 500, (3000, 9)).astype(np.float32)
    loglikes, occupancies = align(HmmPaths(model, alignment, 10), table)
    assert align(FixedPaths(model, alignment), table)[0][0] <= loglikes[0] < np.inf
    assert occupancies[0].sum(1) == pytest.approx(1)


def test_an_utterance_cut_off_inside_its_only_phone_is_scored():
    model = tiny_model(np.random.default_rng(0))
    cut = np.array([next(all_alignments(model, [2], 2))[:1]])
    loglikes, occupancies = align(HmmPaths(model, cut, 10), np.full((1, 9), -3, np.float32))
    assert loglikes[0] + model.transitions.log_prob[cut].sum() == pytest.approx(-3)
    assert occupancies[0, 0, 3] == pytest.approx(1)


@pytest.mark.parametrize(("tids", "cause"), [([10, 14], "no path"), ([1, 999], "999"), ([0], "0")])
def test_an_alignment_from_another_model_is_refused(tids, cause):
    with pytest.raises(UtteranceError, match=cause):
        HmmPaths(tiny_model(np.random.default_rng(0)), np.array([tids]), 10)
