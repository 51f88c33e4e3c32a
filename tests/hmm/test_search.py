"""The beam search, against every path of a small graph and against Kaldi's decoder."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io, ragged
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.hmm import search
from kaldi_bayes.hmm.determinise import determinised
from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.hmm.search import Beams, DecodingGraph
from kaldi_bayes.io.fsts import Fst
from tests.conftest import need_kaldi
from tests.factories import pdf_loglikes, search_loglikes, tiny_model
from tests.small_recipe import read, recipe, shell, write

__all__ = ["recipe"]

MODEL, ACWT = tiny_model(np.random.default_rng(0)), 0.5


def random_fst(rng, states=6):
    """Each state has two arcs that take a frame, and perhaps an epsilon to a later state."""
    arcs = []
    for state in range(states):
        own = [(rng.integers(1, 12), rng.integers(states)) for _ in range(2)]
        if state < states - 1 and rng.random() < 0.6:
            own.insert(rng.integers(3), (0, rng.integers(state + 1, states)))
        arcs.append(own)
    tids, targets = np.concatenate(arcs).T
    finals = np.where(rng.random(states) < 0.5, rng.random(states), np.inf).astype(np.float32)
    words, costs = rng.integers(4, size=len(tids)), rng.uniform(-0.3, 2, len(tids))
    return Fst(0, finals, ragged.offsets_of([*map(len, arcs)]), tids, words, costs, targets)


def graph_paths(fst, loglikes, state=0, frame=0):
    """Yield every path's transition-ids, words, cost and last state."""
    if frame == len(loglikes):
        yield (), (), 0.0, state
    for arc in range(*fst.offsets[state : state + 2]):
        tid, word, cost = fst.inputs[arc], fst.outputs[arc], fst.costs[arc]
        if tid and frame == len(loglikes):
            continue
        cost -= ACWT * loglikes[frame, MODEL.transitions.pdf[tid]] if tid else 0
        for tids, words, rest, last in graph_paths(
            fst, loglikes, fst.targets[arc], frame + (tid > 0)
        ):
            yield (tid,)[: int(tid > 0)] + tids, (word,)[: int(word > 0)] + words, cost + rest, last


def lattice_paths(lattice, state=0):
    if state == lattice.num_states - 1:
        yield (), (), 0.0
    for arc in np.flatnonzero(lattice.src == state):
        own, word = tuple(lattice.tids[slice(*lattice.offsets[arc : arc + 2])]), lattice.word[arc]
        for tids, words, rest in lattice_paths(lattice, lattice.dst[arc]):
            yield own + tids, (word,)[: int(word > 0)] + words, lattice.costs(ACWT)[arc] + rest


def least_costs(paths):
    costs = defaultdict(lambda: np.inf)
    for tids, words, cost in paths:
        costs[tids, words] = min(costs[tids, words], cost)
    return dict(costs)


def scores_of(features, model=MODEL):
    return FrameScores.of(model.gaussians.whitened, features.astype(np.float32))


@pytest.mark.parametrize("seed", range(12))
def test_the_lattice_has_each_path_within_its_beam_at_its_cost(seed, monkeypatch):
    monkeypatch.setattr(search, "_CHUNK", 2)  # So that it prunes as it goes, and has to grow.
    monkeypatch.setattr(search, "_FIRST_ROOM", 2)
    rng = np.random.default_rng(seed)
    fst, features = random_fst(rng), rng.normal(size=(5, 2))
    paths = list(graph_paths(fst, search_loglikes(scores_of(features))))
    ends = fst.final_costs[[last for *_, last in paths]]
    is_partial = not np.isfinite(ends).any()
    ends = np.zeros(len(ends)) if is_partial else ends
    wanted = least_costs(
        (t, w, cost + end) for (t, w, cost, _), end in zip(paths, ends, strict=True)
    )
    survivors = DecodingGraph.of(fst, MODEL.transitions).search(
        scores_of(features), Beams(ACWT, 1e3, 999, 2)
    )
    assert (survivors.is_partial, survivors.lattice_beam) == (is_partial, 2)
    found, best = least_costs(lattice_paths(survivors.paths)), min(wanted.values())
    near = {path: cost for path, cost in wanted.items() if cost < best + 2}
    assert {path: found.get(path) for path in near} == pytest.approx(near, abs=1e-3)
    assert found.keys() <= wanted.keys() and len(found) < len(wanted)


def fan(costs, finals):
    """Word i costs `costs[i - 1]`, and leads to a state of its own that loops."""
    size = len(costs)
    states, offsets = np.arange(1, size + 1), np.append(0, size + np.arange(size + 1))
    arcs = np.ones(2 * size, int), np.append(states, 0 * states), np.pad(costs, (0, size))
    fst = Fst(0, np.append(np.inf, finals), offsets, *arcs, np.tile(states, 2))
    return DecodingGraph.of(fst, MODEL.transitions)


@pytest.mark.parametrize(
    ("beam", "max_active", "kept"),
    [(6, 7000, 600), (9, 7000, 900), (9, 350, 350), (0.5, 7000, 201)],
)
def test_the_beam_and_the_limits_on_active_states_decide_who_survives(beam, max_active, kept):
    ranks = np.random.default_rng(0).permutation(1000)
    graph = fan((ranks + 0.5) / 100, np.zeros(1000))
    paths = graph.search(scores_of(np.zeros((3, 2))), Beams(ACWT, beam, max_active, 99)).paths
    survivors = np.sort(ranks[paths.word[paths.word > 0] - 1])
    assert survivors.tolist() == list(range(len(survivors)))
    assert len(survivors) == pytest.approx(kept, abs=1)


def test_a_long_search_gives_each_frame_its_own_pdfs_score():
    rng = np.random.default_rng(0)
    fst, features = random_fst(rng, 40), rng.normal(size=(700, 2))
    paths = (
        DecodingGraph.of(fst, MODEL.transitions)
        .search(scores_of(features), Beams(ACWT, 3, 200, 2))
        .paths
    )
    wanted = pdf_loglikes(MODEL.gaussians, features)[
        paths.tid_frames, MODEL.transitions.pdf[paths.tids]
    ]
    assert -paths.acoustic_cost[np.diff(paths.offsets) > 0] == pytest.approx(wanted, abs=0.07)


def test_too_many_paths_narrow_the_lattice_beam_and_the_best_stay():
    graph = fan(np.arange(3000) / 300, np.zeros(3000))
    found = graph.search(scores_of(np.zeros((600, 2))), Beams(ACWT, 20, 7000, 1e30))
    words = np.sort(found.paths.word[found.paths.word > 0])
    assert 2 < found.lattice_beam < 4 and len(found.paths.src) < 1001 * 600
    assert words.tolist() == list(range(1, len(words) + 1))
    assert len(words) == pytest.approx(300 * found.lattice_beam, abs=2)


def test_an_arc_of_infinite_cost_is_never_taken():
    graph = fan(np.array([np.inf, 1.0]), np.zeros(2))
    paths = graph.search(scores_of(np.zeros((3, 2))), Beams(ACWT, 9, 200, 9)).paths
    assert paths.word[paths.word > 0].tolist() == [2]


def test_a_cycle_of_epsilons_is_refused_only_if_it_has_a_negative_cost():
    def graph(back, onward):
        tids, targets = np.array([0, 1, 0, 0, 1]), np.array([1, 0, 0, 2, 2])
        costs = np.array([50, 0, back, onward, 0], np.float32)
        fst = Fst(0, np.zeros(3), np.array([0, 2, 4, 5]), tids, 0 * tids, costs, targets)
        return DecodingGraph.of(fst, MODEL.transitions)

    found = graph(50, -1).search(scores_of(np.zeros((3, 2))), Beams(ACWT, 10, 200, 2))
    assert found.paths.num_frames == 3
    with pytest.raises(InputError, match="a cycle of epsilons, with a negative cost"):
        graph(-50.001, 1)


def test_a_graph_that_runs_out_or_is_for_another_model_is_named():
    def graph(tid):
        one = np.ones(1, int)
        fst = Fst(0, np.zeros(2), np.array([0, 1, 1]), tid * one, one, np.zeros(1), one)
        return DecodingGraph.of(fst, MODEL.transitions)

    with pytest.raises(UtteranceError, match="ends before frame 2"):
        graph(1).search(scores_of(np.zeros((3, 2))), Beams(ACWT, 10, 200, 2))
    with pytest.raises(InputError, match="transition-id 99"):
        graph(99)


@pytest.mark.parametrize(("beam", "max_active"), [(13, 7000), (30, 200)])
def test_the_best_sentences_and_their_costs_are_those_of_kaldis_decoder(recipe, beam, max_active):
    need_kaldi()
    data, system = DataDir(Path("data/small")), ModelDir("exp/tri2")
    features = {utt: data.features(utt, system.pipeline) for utt in data.utterances}
    write(Path("feats.ark"), io.MATRIX, features)
    shell(
        f"gmm-latgen-faster --acoustic-scale=0.1 --beam={beam} --max-active={max_active} "
        "--lattice-beam=6 exp/tri2/final.mdl exp/tri2/graph/HCLG.fst ark:feats.ark ark:lat"
    )
    graph = GraphDir("exp/tri2/graph").graph(system.model)
    kaldis = read(Path("lat"), io.LATTICE)
    for utt, own in features.items():
        paths = graph.search(scores_of(own, system.model), Beams(0.1, beam, max_active, 6)).paths
        lattices = determinised(paths, 0.1, 6)[0], SortedLattice.of(kaldis[utt])
        mine, theirs = (NBest.of(each, 3, 0.1) for each in lattices)
        assert [*map(list, mine.words())] == [*map(list, theirs.words())]
        assert mine.acoustic_costs == pytest.approx(theirs.acoustic_costs, rel=1e-3)
        totals = (each.graph_costs + 0.1 * each.acoustic_costs for each in (mine, theirs))
        assert np.ptp(np.subtract(*totals)) < 0.05
