"""Lattices of words, against every path of a small lattice and against Kaldi's determiniser."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io, ragged
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.hmm import determinise
from kaldi_bayes.hmm.determinise import determinised
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.hmm.search import Beams
from tests.hmm.test_search import scores_of
from tests.small_recipe import read, recipe, shell, write

__all__ = ["recipe"]

ACWT = 0.3


def random_paths(rng, frames, width, words=3, share=0.3, costs=None):
    """Each frame has `width` states. Most arcs take a frame, and a `share` have a word."""
    costs, rows = costs or (lambda: rng.uniform(-0.5, 3, 2)), []
    for frame, place in np.ndindex(frames + 1, width):
        state = frame * width + place
        targets = [
            (frame + 1) * width + rng.integers(width) for _ in range(2 * int(frame < frames))
        ]
        for target in targets + [state + 1] * int(place + 1 < width and rng.random() < 0.4):
            word = rng.integers(1, words + 1) * (rng.random() < share)
            rows.append((state, target, word, *costs(), rng.integers(1, 3) * (target in targets)))
        rows += [(state, -1, 0, *costs(), 0)] * int(frame == frames)
    src, dst, word, graph, acoustic, tids = np.transpose(rows)
    src, dst, word, tids = (each.astype(int) for each in (src, dst, word, tids))
    tables = graph, acoustic, ragged.offsets_of(tids > 0), tids[tids > 0]
    return SortedLattice.of(io.Lattice((frames + 1) * width, 0, src, dst, word, *tables))


def every_path(lattice, state=0):
    """Yield each path's words, total cost, graph cost and transition-ids."""
    if state == lattice.num_states - 1:
        yield (), 0.0, 0.0, ()
    for arc in range(*np.searchsorted(lattice.src, [state, state + 1])):
        word, graph = (lattice.word[arc],)[: int(lattice.word[arc] > 0)], lattice.graph_cost[arc]
        own = tuple(lattice.tids[slice(*lattice.offsets[arc : arc + 2])])
        cost = graph + ACWT * lattice.acoustic_cost[arc]
        for words, total, rest, tids in every_path(lattice, lattice.dst[arc]):
            yield word + words, cost + total, graph + rest, own + tids


def best_of(lattice, count, acwt=ACWT):
    nbest = NBest.of(lattice, count, acwt)
    rows = zip(nbest.words(), nbest.graph_costs, nbest.acoustic_costs, strict=True)
    return {tuple(words): (graph + acwt * acoustic, graph) for words, graph, acoustic in rows}


@pytest.mark.parametrize("beam", [0.5, 3.0, 1e30])
@pytest.mark.parametrize("seed", range(25))
def test_each_word_sequence_within_the_beam_has_one_path_which_is_its_best(seed, beam):
    rng = np.random.default_rng(seed)
    paths = random_paths(rng, rng.integers(1, 8), rng.integers(1, 4), share=rng.random() ** 2)
    wanted = {}
    for words, *path in sorted(every_path(paths), key=lambda path: path[1]):
        wanted.setdefault(words, path)
    lattice, reached = determinised(paths, ACWT, beam)
    rows, best = list(every_path(lattice)), min(path[0] for path in wanted.values())
    found = {words: path for words, *path in rows}
    assert reached == beam and len(found) == len(rows) and found.keys() <= wanted.keys()
    for words, (cost, graph, tids) in wanted.items():
        if cost < best + beam:
            assert found[words] == [
                pytest.approx(cost, abs=0.01),
                pytest.approx(graph, abs=0.01),
                tids,
            ]
    assert np.all(lattice.word[lattice.dst < lattice.num_states - 1] > 0)
    for arc in range(len(lattice.src)):  # Each arc lies on some path within the beam.
        costs = lattice.costs(ACWT) - 1e3 * (np.arange(len(lattice.src)) == arc)
        favoured = replace(lattice, graph_cost=costs, acoustic_cost=0 * costs)
        assert lattice.costs(ACWT)[favoured.best_path(1)].sum() < best + beam + 0.01


def test_histories_that_meet_share_their_states():
    steps = np.repeat(np.arange(61), 2)[:-1]
    words, tids = np.append(np.tile([1, 2], 60), 0), np.tile([1, 2], 60)
    tables = 0.01 * words, 0.0 * words, np.append(np.arange(121), 120), tids
    lattice, reached = determinised(SortedLattice(62, steps, steps + 1, words, *tables), ACWT, 9)
    assert (lattice.num_states, len(lattice.src), reached) == (62, 121, 9)


@pytest.mark.parametrize(
    "odd", [(0, 0, 3), (1, -1 / ACWT, 2), (0, 1, 2)], ids=["alignment", "split of the cost", "cost"]
)
def test_histories_that_owe_different_things_stay_apart(odd):
    """Words 1 and 2 both lead to the states 1 and 2, and differ only in one arc."""
    rows = [(0, 1, 1, 0, 0, 1), (0, 2, 1, 0, 1, 2), (0, 1, 2, 0, 0, 1)]
    rows += [(0, 2, 2, odd[0], 1 + odd[1], odd[2]), (1, 3, 3, 0, 0, 1), (2, 3, 4, 0, 0, 1)]
    src, dst, word, graph, acoustic, tids = np.transpose([*rows, (3, 4, 0, 0, 0, 0)])
    src, dst, word, tids = (each.astype(int) for each in (src, dst, word, tids))
    tables = 1.0 * graph, 1.0 * acoustic, ragged.offsets_of(tids > 0), tids[tids > 0]
    paths = SortedLattice(5, src, dst, word, *tables)
    found = sorted(every_path(determinised(paths, ACWT, 9)[0]))
    assert len(found) == 4
    for (words, cost, graph, tids), wanted in zip(found, sorted(every_path(paths)), strict=True):
        assert (words, pytest.approx(cost, abs=1e-5), pytest.approx(graph), tids) == wanted


@pytest.mark.parametrize("costs", [None, lambda: (0.0, 0.0)], ids=["noise", "ties"])
def test_a_swollen_lattice_gets_a_narrower_beam_within_which_it_is_right(costs):
    paths = random_paths(np.random.default_rng(0), 300, 12, words=4, share=0.5, costs=costs)
    lattice, reached = determinised(paths, ACWT, 1e30)
    assert reached < 20 and len(lattice.src) < 10 * 800 and lattice.num_frames == 300
    found, wanted = best_of(lattice, 50), best_of(paths, 50)
    best = min(wanted.values())[0]
    assert min(found.values())[0] == pytest.approx(best, abs=0.01) and (costs or reached > 0.5)
    for words, own in wanted.items():
        assert own[0] > best + reached - 0.01 or found[words] == pytest.approx(own, abs=0.02)


@pytest.mark.parametrize("scarce", range(5))
def test_whatever_runs_out_the_best_path_is_kept(scarce, monkeypatch):
    room = tuple(2 if place == scarce else 1000 for place in range(5))
    monkeypatch.setattr(determinise, "_ROOM", room)
    monkeypatch.setattr(determinise, "_SPARE", 8)
    paths = random_paths(np.random.default_rng(1), 200, 8, share=0.1)
    lattice, reached = determinised(paths, ACWT, 30)
    assert reached < 30
    assert np.array_equal(lattice.best_alignment(ACWT), paths.best_alignment(ACWT))


def test_the_hundred_best_word_sequences_and_their_costs_are_those_of_kaldis_determiniser(recipe):
    data, system, acwt = DataDir(Path("data/small")), ModelDir("exp/tri2"), 0.083333
    graph, found = GraphDir("exp/tri2/graph").graph(system.model), {}
    for utt in data.utterances:
        scores = scores_of(data.features(utt, system.pipeline), system.model)
        found[utt] = graph.search(scores, Beams(acwt, 15, 7000, 8)).paths
    write(Path("paths"), io.LATTICE, {utt: paths.to_lattice() for utt, paths in found.items()})
    program, compared = "lattice-determinize-phone-pruned", 0
    shell(
        f"{program} --acoustic-scale={acwt} --beam=8 {system}/final.mdl ark:paths ark:lat", program
    )
    for utt, kaldis in read(Path("lat"), io.LATTICE).items():
        both = [
            best_of(each, 100, acwt)
            for each in (determinised(found[utt], acwt, 8)[0], SortedLattice.of(kaldis))
        ]
        last = min(min(both[0].values())[0] + 8, *(max(each.values())[0] for each in both)) - 0.01
        for words in {w for each in both for w, (cost, _) in each.items() if cost < last}:
            assert both[0][words] == pytest.approx(both[1][words], abs=0.01)
            compared += 1
    assert compared > 1000
