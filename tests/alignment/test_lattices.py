"""A transcript's lattice, against a search of each of its sequences of phones."""

from itertools import product

import numpy as np
import pytest

from kaldi_bayes.alignment.graphs import Network
from kaldi_bayes.alignment.lattices import transcript_lattice
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.io.fsts import Fst
from kaldi_bayes.text.lexicon import Pauses, Pronunciation
from tests.alignment import toy


def fst_of(words, pauses):
    """Return a graph with the transitions' costs in it. A new last state starts it."""
    graph = toy.compiler().compile(Network.of_words(words, pauses)).graph
    costs = graph.costs + toy.SCALES.costs(toy.scorer().transitions)[graph.tids]
    tids = np.append(graph.tids, 0 * graph.starts).astype(np.int32)
    return graph, Fst(
        len(graph.final_costs),
        np.append(graph.final_costs, np.inf).astype(np.float32),
        np.append(graph.offsets, len(tids)),
        tids,
        0 * tids,
        np.append(costs, graph.start_costs).astype(np.float32),
        np.append(graph.targets, graph.starts).astype(np.int32),
    )


def test_it_has_the_best_path_of_every_pronunciation_with_every_choice_of_pauses():
    (features, said), (silence,) = toy.speech(1), toy.lexicon().pauses.phones
    first, other, second = (
        toy.lexicon().pronunciations(each)[0].phones
        for each in toy.LANG.word_ids([said[0], "B", said[1]])
    )
    words, features = (
        [[Pronunciation(first), Pronunciation(other)], [Pronunciation(second)]],
        features[:70],
    )
    _, fst = fst_of(words, Pauses((silence,)))
    lattice = transcript_lattice(fst, toy.scorer(), features, Beams(0.1, 1e3, 7000, 1e3))
    pause, wanted = [(), (silence,)], []
    for parts in product(pause, (first, other), pause, [second], pause):
        graph, _ = fst_of([[Pronunciation(sum(parts, ()))]], Pauses(()))
        wanted.append(toy.search().best_path(graph, features, 1e3)[1])
    totals, end = {0: [0.0]}, lattice.num_states - 1
    for src, dst, cost in zip(lattice.src, lattice.dst, lattice.costs(0.1), strict=True):
        totals.setdefault(dst, []).extend(each + cost for each in totals[src])
    assert sorted(totals[end]) == pytest.approx(sorted(wanted), abs=0.2)  # Its sums are rough.
