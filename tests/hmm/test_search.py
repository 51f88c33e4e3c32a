"""The beam search, against every path of a small graph and against Kaldi's decoder."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from kaldi_bayes.experiment.lattice_search import LatticeSearch

from kaldi_bayes import io, ragged
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.hmm import search
from kaldi_bayes.hmm.frame_scores import DenseScorer, FrameScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.hmm.search import Beams, DecodingGraph
from kaldi_bayes.io.fsts import Fst
from tests.conftest import need_kaldi
from tests.factories import tiny_model
from tests.small_recipe import recipe, shell, write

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
    return FrameScores.of(DenseScorer.of(model.gaussians), features.astype(np.float32))


@pytest.mark.parametrize("seed", range(12))
def test_the_lattice_has_each_path_within_its_beam_at_its_cost(seed, monkeypatch):
    monkeypatch.setattr(search, "_CHUNK", 2)  # So that it prunes as it goes, and has to grow.
    monkeypatch.setattr(search, "_FIRST_ROOM", 2)
    rng = np.random.default_rng(seed)
    fst, features = random_fst(rng), rng.normal(size=(5, 2))
    paths = list(graph_paths(fst, next(scores_of(features).chunks())))
    ends = fst.final_costs[[last for *_, last in paths]]
    ends = ends if np.isfinite(ends).any() else np.zeros(len(ends))
    wanted = least_costs(
        (t, w, cost + end) for (t, w, cost, _), end in zip(paths, ends, strict=True)
    )
    lattice = DecodingGraph.of(fst, MODEL.transitions).search(
        scores_of(features), Beams(ACWT, 1e3, 999, 2)
    )
    found, best = least_costs(lattice_paths(lattice)), min(wanted.values())
    near = {path: cost for path, cost in wanted.items() if cost < best + 2}
    assert {path: found.get(path) for path in near} == pytest.approx(near, abs=1e-3)
    assert found.keys() <= wanted.keys() and len(found) < len(wanted)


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
    beams = Beams(0.1, beam, max_active, 6)
    ours = LatticeSearch(system / "final.mdl", GraphDir("exp/tri2/graph"), beams).lattices(
        (utt, scores_of(each, system.model)) for utt, each in features.items()
    )
    assert list(ours) == list(features)
    for utt, lattice in io.read_archive(Path("lat"), io.LATTICE):
        mine, theirs = (NBest.of(SortedLattice.of(each), 3, 0.1) for each in (ours[utt], lattice))
        assert [*map(list, mine.words())] == [*map(list, theirs.words())]
        assert mine.acoustic_costs == pytest.approx(theirs.acoustic_costs, rel=1e-3)
        totals = (each.graph_costs + 0.1 * each.acoustic_costs for each in (mine, theirs))
        assert np.ptp(np.subtract(*totals)) < 0.05
