"""Long and imperfect transcripts, made by joining the toy's utterances."""

import functools

import numpy as np
import pytest

from kaldi_bayes.alignment.loose import Loose
from kaldi_bayes.alignment.search import Search
from kaldi_bayes.experiment.lang_lexicon import LangLexicon
from kaldi_bayes.experiment.system import System
from kaldi_bayes.recognition.words import WordAligner
from kaldi_bayes.text.lexicon import Pronunciation
from tests.alignment import toy


@functools.cache
def aligner():
    return WordAligner(System(toy.SYSTEM.path), LangLexicon(toy.LANG))


def align(said, typed):
    """Return the path, and each typed utterance's words and frames, if it was said."""
    pool, starts, frames, words = toy.utterances(), {}, 0, []
    for index in said:
        starts[index], frames = frames, frames + len(pool[index][0])
    spans = {}
    for index in typed:
        own = slice(len(words), len(words := words + pool[index][1]))
        spans[index] = own, starts.get(index), len(pool[index][0])
    features = np.concatenate([pool[index][0] for index in said])
    return aligner().search({"a": features}, {"a": words}, exact=False).paths["a"], spans


def check(path, spans, untranscribed):
    found = dict(zip(path.words.tolist(), path.edges.tolist(), strict=False))
    right, invented = [], []
    for words, start, frames in spans.values():
        for place in range(words.start, words.stop):
            if start is None:
                invented.append(place in found)
            else:
                right.append(start <= found.get(place, -1) < start + frames)
    assert np.mean(right) > 0.97 and sum(invented) <= 0.03 * len(invented)
    assert (np.diff(path.words[path.words >= 0]) >= 0).all() and path.edges[-1] == len(path.tids)
    lengths = [len(toy.utterances()[index][0]) for index in untranscribed]
    assert np.diff(path.edges) @ path.untranscribed == pytest.approx(0.8 * sum(lengths), 0.25, 60)


@pytest.mark.parametrize(
    ("said", "typed"),
    [
        ([0, 1, 2], [0, 1, 2]),
        ([0, 1, 2], [0, 2]),
        ([1], [0, 1, 2]),
        ([i for i in range(24) if i not in (3, 17)], [i for i in range(24) if i not in (9, 20)]),
        ([*range(6), *range(48, 60)], range(60)),
        (range(18), [0, 1, 2, 15, 16, 17]),
    ],
)
def test_what_is_in_both_stays_in_place_and_the_rest_is_marked(said, typed):
    check(*align(said, typed), set(said) - set(typed))


def test_speech_that_matches_a_later_passage_does_not_cost_the_words_before_that():
    path, spans = align([0, 1, 12, 13, *range(2, 14)], range(14))
    check(path, spans, [12, 13])


@pytest.mark.parametrize(("unspoken", "kept"), [(0, True), (1, True), (4, False)])
def test_a_lone_word_in_other_speech_is_dropped_if_many_beside_it_were_not_said(unspoken, kept):
    (features, said), lexicon = toy.utterances()[2], toy.lexicon()
    word = lexicon.pronunciations(*toy.LANG.word_ids([said[4]]))
    never = [[Pronunciation(word[0].phones[:1] * 30)]] * unspoken
    transcript = Loose([*never, word, *never], lexicon.pauses, toy.compiler(), 10.0)
    path = transcript.align(toy.search(), features)
    assert set(path.words) - {-1} == ({unspoken} if kept else set())


def test_no_search_is_longer_than_a_window(monkeypatch):
    lengths, search = [], Search.best_path

    def noting(self, graph, features, *rest):
        lengths.append(len(features))
        return search(self, graph, features, *rest)

    monkeypatch.setattr(Search, "best_path", noting)
    path, spans = align(range(48), range(48))
    check(path, spans, [])
    assert max(lengths) < 5000 and len(path.tids) > 10_000 and path.unspoken == 0
