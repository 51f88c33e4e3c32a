from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from kaldi_bayes import io
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest


def lattice_of(rows, start=0):
    """Rows are (src, dst, word, graph cost, acoustic cost, transition-ids)."""
    rows = sorted(rows, key=lambda row: row[0])
    src, dst, word = (np.array([row[i] for row in rows], np.int32) for i in range(3))
    graph, acoustic = (np.array([row[i] for row in rows], np.float32) for i in (3, 4))
    offsets = np.cumsum([0, *(len(row[5]) for row in rows)])
    tids = np.array([tid for row in rows for tid in row[5]], np.int32)
    size = int(max(src.max(), dst.max())) + 1
    return io.Lattice(size, start, src, dst, word, graph, acoustic, offsets, tids)


def random_lattice(rng):
    """Shuffled states, epsilons, repeated words, a dead end, and frames on a final weight."""
    name, rows = rng.permutation(8), []
    for a in range(6):
        for b in [a + 1, *rng.integers(a + 1, 7, 2)]:
            costs = rng.uniform(0, 3, 2)
            rows.append((name[a], name[b], rng.integers(3), *costs, rng.integers(1, 9, b - a)))
    rows += [(name[6], -1, 0, 1, 1, []), (name[4], -1, 0, 1, 2, [1, 2])]
    return lattice_of([*rows, (name[2], name[7], 1, 0, 0, [1])], name[0])


def all_paths(lattice, state=None):
    """Yield each path's words, graph cost, acoustic cost and transition-ids."""
    for row in np.flatnonzero(lattice.src == (lattice.start if state is None else state)):
        word = (lattice.word[row],) if lattice.word[row] else ()
        tids = tuple(lattice.tids[lattice.offsets[row] : lattice.offsets[row + 1]])
        tails = [((), 0, 0, ())] if lattice.dst[row] < 0 else all_paths(lattice, lattice.dst[row])
        for words, graph, acoustic, rest in tails:
            graph, acoustic = graph + lattice.graph_cost[row], acoustic + lattice.acoustic_cost[row]
            yield word + words, graph, acoustic, tids + rest


@pytest.mark.parametrize("seed", range(10))
def test_nbest_is_the_best_path_of_each_of_the_best_word_sequences(seed):
    lattice, best = random_lattice(np.random.default_rng(seed)), {}
    for path in sorted(all_paths(lattice), key=lambda path: path[1] + 0.3 * path[2]):
        best.setdefault(path[0], path)
    for n in (1, 7, 10_000):
        nbest, wanted = NBest.of(SortedLattice.of(lattice), n, 0.3), list(best.values())[:n]
        assert [tuple(words) for words in nbest.words()] == [path[0] for path in wanted]
        assert nbest.acoustic_costs == pytest.approx([path[2] for path in wanted], abs=1e-4)
        assert nbest.alignments().tolist() == [list(path[3]) for path in wanted]


@pytest.mark.parametrize("seed", range(5))
def test_arc_posteriors_sum_over_all_paths(seed):
    lattice = random_lattice(np.random.default_rng(seed))
    paths = list(all_paths(lattice))
    scores = np.array([-graph - 0.5 * acoustic for _, graph, acoustic, _ in paths], float)
    ordered = SortedLattice.of(lattice)
    posteriors, total = ordered.arc_posteriors(0.5)
    assert total == pytest.approx(logsumexp(scores), abs=1e-5)
    ones = np.exp(scores - total) @ [path[0].count(1) for path in paths]
    assert posteriors[ordered.word == 1].sum() == pytest.approx(ones, abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_list_as_a_lattice_has_the_same_paths_with_the_new_acoustic_costs(seed):
    rng = np.random.default_rng(seed)
    nbest = NBest.of(SortedLattice.of(random_lattice(rng)), 9, 0.3)
    costs = rng.uniform(0, 50, len(nbest))
    found = {path[0]: path for path in all_paths(nbest.to_lattice(costs).to_lattice())}
    assert len(found) == len(nbest)
    for h, words in enumerate(nbest.words()):
        _, graph, acoustic, tids = found[tuple(words)]
        assert (graph, acoustic) == pytest.approx((nbest.graph_costs[h], costs[h]), abs=1e-4)
        assert list(tids) == nbest.alignments()[h].tolist()


@pytest.mark.parametrize("name", ["lat.ark", "lat_state_level.ark"])
def test_nbest_lists_are_kaldis(golden, name):
    alignments = dict(io.read_archive(golden / "nbest_ali.ark", io.INT_VECTOR))
    words = dict(io.read_archive(golden / "nbest_words.ark", io.INT_VECTOR))
    graph = dict(io.read_archive(golden / "nbest_lm_cost.ark", io.FLOAT))
    acoustic = dict(io.read_archive(golden / "nbest_ac_cost.ark", io.FLOAT))
    seen = []
    for utt, lattice in io.read_archive(golden / name, io.LATTICE):
        nbest = NBest.of(SortedLattice.of(lattice), 12, 0.1)
        for h in range(len(nbest)):
            seen.append(key := f"{utt}-{h + 1}")
            assert nbest.words()[h].tolist() == words[key].tolist()
            assert nbest.alignments()[h].tolist() == alignments[key].tolist()
            assert nbest.graph_costs[h] == pytest.approx(graph[key], abs=1e-3)
            assert nbest.acoustic_costs[h] == pytest.approx(acoustic[key], rel=1e-5)
    assert seen == list(words)


def test_frame_posteriors_are_kaldis(golden):
    kaldis = dict(io.read_archive(golden / "post.ark", io.POSTERIOR))
    for utt, lattice in io.read_archive(golden / "lat.ark", io.LATTICE):
        ordered, post = SortedLattice.of(lattice), kaldis[utt]
        table = np.zeros((ordered.num_frames, ordered.tids.max() + 1))
        weights = np.repeat(ordered.arc_posteriors(0.1)[0], np.diff(ordered.offsets))
        np.add.at(table, (ordered.tid_frames, ordered.tids), weights)
        frames = np.repeat(np.arange(ordered.num_frames), np.diff(post.offsets))
        assert table[frames, post.ids] == pytest.approx(post.weights, abs=2e-3)


def test_equal_costs_do_not_make_the_search_explode():
    rows = [(s, s + 1, word, 0, 0, [1]) for s in range(200) for word in (1, 2, 3)]
    lattice = SortedLattice.of(lattice_of([*rows, (200, -1, 0, 0, 0, [])]))
    assert len({tuple(words) for words in NBest.of(lattice, 50, 0.1).words()}) == 50


END = (1, -1, 0, 0, 0, [])


@pytest.mark.parametrize(
    ("lattice", "cause"),
    [
        (replace(lattice_of([END]), start=-1), "empty"),
        (lattice_of([(0, 1, 1, 0, 0, [1]), (1, 0, 1, 0, 0, [1]), END]), "cycle"),
        (lattice_of([(0, 1, 1, 0, 0, [1])]), "no complete path"),
        (lattice_of([(0, 1, 1, np.nan, 0, [1]), END]), "NaN"),
        (lattice_of([(0, 1, 1, 0, 0, []), END]), "no alignments"),
        (lattice_of([(0, 1, 1, 0, 0, [1]), (0, 1, 2, 0, 0, [1, 1]), END]), "numbers of frames"),
    ],
)
def test_an_unusable_lattice_is_refused_with_its_cause(lattice, cause):
    with pytest.raises(UtteranceError, match=cause):
        _ = SortedLattice.of(lattice).num_frames
