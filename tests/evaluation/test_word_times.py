from itertools import groupby, islice

import numpy as np
import pytest

from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.evaluation.mbr import decode_mbr
from kaldi_bayes.evaluation.posteriors import PathPosterior
from kaldi_bayes.evaluation.word_finders import ByPronunciations, WordBoundaries
from kaldi_bayes.evaluation.word_times import _Routes, _Timer, split_phones, word_times
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io import GMM_MODEL, LATTICE, read_archive, read_object, read_text_table
from tests.conftest import TOY
from tests.evaluation.lattices import lattice_of

FINDERS = [
    WordBoundaries({1: "nonword", 2: "begin", 3: "internal", 4: "end", 5: "singleton"}, "file"),
    ByPronunciations({0: [(1,)], 7: [(2, 4), (2, 3, 4)], 8: [(5,)], 9: [(5,)]}, "file"),
]


@pytest.fixture(scope="module")
def transitions():
    return Transitions.of(read_object(TOY / "exp/tri2/final.mdl", GMM_MODEL).transitions)


@pytest.mark.parametrize("reordered", [True, False])
def test_phones_and_their_lengths_are_kaldis(golden, transitions, reordered):
    expected = read_text_table(golden / "train_phones.txt")
    for key, fields in read_text_table(golden / "train_ali.txt").items():
        tids = list(map(int, fields))
        if not reordered:
            runs = groupby(tids, transitions.state.__getitem__)
            tids = [tid for _, run in runs for tid in list(run)[::-1]]
        phones, frames = split_phones(transitions, np.array(tids))
        found = np.stack([phones, np.diff(frames)], axis=1).ravel().tolist()
        assert found == [int(field) for field in expected[key] if field != ";"]


@pytest.mark.parametrize("finder", FINDERS)
def test_words_span_their_phones_and_not_the_silence(finder):
    assert finder.spans([1, 2, 3, 4, 5, 1, 2, 4, 1], [7, 8, 7]) == [(1, 4), (4, 5), (6, 8)]


@pytest.mark.parametrize("finder", FINDERS)
def test_a_path_may_be_cut_off_in_its_last_word(finder):
    assert finder.spans([5, 2, 3], [8, 7]) == [(0, 1), (1, 3)]
    assert finder.spans([5, 2, 3], [8]) == [(0, 1)]
    assert finder.spans([5], [8, 7]) == [(0, 1), (1, 1)]


@pytest.mark.parametrize("finder", FINDERS)
@pytest.mark.parametrize(("phones", "words"), [([4, 2], [7]), ([6], [8]), ([5, 5, 5, 1], [8])])
def test_phones_that_cannot_be_the_words_are_refused(finder, phones, words):
    with pytest.raises(UtteranceError, match="disagree with file"):
        finder.spans(phones, words)


def test_words_from_different_paths_take_their_own_times_and_share_an_overlap(transitions):
    leaving = np.flatnonzero(transitions.target < 0)
    leaving = leaving[transitions.state_phone[transitions.state[leaving]] == 5][0]
    loop = np.flatnonzero(
        transitions.is_self_loop & (transitions.state == transitions.state[leaving])
    )

    def phones(*lengths):
        return [tid for length in lengths for tid in (leaving, *loop.repeat(length - 1))]

    # Every label comes early, and the answer, 8 9, is on no path.
    paths = [(8, 6, 0.4, (12, 8)), (5, 9, 0.31, (8, 12)), (4, 9, 0.29, (2, 18))]
    arcs = [(0, i, first, -np.log(p), []) for i, (first, _, p, _) in enumerate(paths, 1)]
    arcs += [(i, 4, last, 0.0, phones(*n)) for i, (_, last, _, n) in enumerate(paths, 1)]
    posterior = PathPosterior.of(lattice_of(arcs), 1)
    mbr = decode_mbr(posterior)
    assert mbr.words.tolist() == [8, 9]
    assert word_times(posterior, mbr, transitions, FINDERS[0]) == [(0, 10), (10, 20)]


def test_a_long_lattice_has_the_words_confidences_and_times_of_its_parts(transitions):
    parts = [
        SortedLattice.of(each)
        for _, each in read_archive(TOY / "exp/tri2/decode_test/lat.1.gz", LATTICE)
    ][:40]

    def timed(lattice):
        mbr = decode_mbr(posterior := PathPosterior.of(lattice, 20))
        finder = LangDir(TOY / "data/lang").word_finder
        spans = word_times(posterior, mbr, transitions, finder)
        return np.column_stack([mbr.words, mbr.confidences, spans])

    starts = np.cumsum([0, *(each.num_frames for each in parts)])
    wanted = np.vstack(
        [timed(x) + np.array([0, 0, at, at]) for x, at in zip(parts, starts[:-1], strict=True)]
    )
    found = timed(SortedLattice.chain(parts))
    assert len(found) > 300 and found[:, [0, 2, 3]].tolist() == wanted[:, [0, 2, 3]].tolist()
    assert found[:, 1] == pytest.approx(wanted[:, 1], abs=0.03)


def test_a_word_off_the_best_path_is_timed_as_on_its_whole_path(transitions):
    finder, detours = LangDir(TOY / "data/lang").word_finder, 0
    for _, each in islice(read_archive(TOY / "exp/tri2/decode_test/lat.1.gz", LATTICE), 25):
        routes = _Routes(PathPosterior.of(lattice := SortedLattice.of(each), 12))
        timer, best = _Timer(lattice, routes.best, transitions, finder), routes.best
        for arc in np.flatnonzero(lattice.word):
            own = routes.detour(arc)
            before, after = (
                lattice.dst[best] <= lattice.src[own[0]],
                lattice.src[best] >= lattice.dst[own[-1]],
            )
            whole = _Timer(lattice, np.r_[best[before], own, best[after]], transitions, finder)
            assert timer.on_detour(own)[arc] == whole.on_best[arc]
            detours += arc not in best
    assert detours > 200


@pytest.mark.parametrize("frames", [1, 5, 900])
def test_a_held_phone_is_one_phone_of_that_length(transitions, frames):
    phones, edges = split_phones(transitions, tids := transitions.held(1, frames))
    assert (phones.tolist(), edges.tolist()) == ([1], [0, frames])
    AcousticModel(None, transitions).check_path(tids)
    assert frames < 5 or np.sum(transitions.target[tids] < 0) == 1
