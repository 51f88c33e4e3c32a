"""The tracker alone, without the second search that mends what it loses."""

import numpy as np
import pytest

from kaldi_bayes.alignment import tracking
from kaldi_bayes.alignment.graphs import NO_WORD, GapCosts
from kaldi_bayes.alignment.search import Search
from kaldi_bayes.alignment.tracking import Tracker
from tests.alignment import toy


def tracked(words, features, search):
    graph = toy.graph_of(words, GapCosts())
    arcs = Tracker(graph, GapCosts(), 10.0, search, features).arcs()
    return graph.path(arcs, toy.scorer().transitions)


def test_a_place_too_far_for_one_probe_is_found_by_the_next_which_then_goes_back():
    (features, said), (opening, first) = toy.speech(15), toy.speech(1)
    unsaid = np.random.default_rng(0).choice(said, 650).tolist()
    path = tracked([*first, *unsaid, *said[len(first) :]], features, toy.search())
    exact = toy.path_of(said, features)
    # The first probe comes ten seconds after the place is lost, and the second after thirty-five.
    due = exact.words[(exact.words != NO_WORD) & (exact.edges[:-1] > len(opening) + 1100)]
    assert len(features) > len(opening) + 4000
    assert np.isin(due + len(unsaid), path.words).mean() > 0.97


def test_wariness_while_the_place_is_sought_lets_fewer_words_match_by_chance(monkeypatch):
    features, said = toy.speech(8)
    words, backwards = np.random.default_rng(0).choice(said, 140).tolist(), features[::-1].copy()
    wary = tracked(words, backwards, toy.search())
    monkeypatch.setattr(tracking, "_WARY", 0.0)
    assert len(wary.places) < len(tracked(words, backwards, toy.search()).places)


def test_a_search_that_insists_places_every_word_of_a_wrong_transcript():
    (features, _), (_, words) = toy.utterances()[:2]
    free, forced = (
        tracked(words, features, Search(toy.scorer(), toy.SCALES, insists=insists))
        for insists in (False, True)
    )
    assert len(free.places) < len(forced.places) == len(words) and not forced.untranscribed.any()


def test_a_search_with_little_patience_stops_where_it_loses_its_place():
    (features, said), (opening, first) = toy.speech(25), toy.speech(8)
    words = [*first, *np.random.default_rng(0).choice(said, 300).tolist()]
    lengths = [
        len(tracked(own, features, Search(toy.scorer(), toy.SCALES, patience=1000)).tids)
        for own in (words, said)
    ]
    assert lengths == [pytest.approx(len(opening), abs=300), len(features)]


def test_a_search_that_is_never_sure_of_its_place_still_moves_on_in_strides(monkeypatch):
    (features, said), calls, search = toy.speech(1), [], Search.best_path
    monkeypatch.setattr(tracking, "_SURE_WORDS", 99)
    monkeypatch.setattr(Search, "best_path", lambda *a: calls.append(0) or search(*a))
    tracked([*said[:4], "ZERO", "ZERO", *said[6:]] * 40, np.tile(features, (40, 1)), toy.search())
    assert len(calls) < 40 * len(features) / 300
