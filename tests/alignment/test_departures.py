"""Which departures from a transcript are believed, on the toy's synthetic speech."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from kaldi_bayes.alignment import departures
from kaldi_bayes.alignment.departures import ErrorRate, Verdict
from kaldi_bayes.alignment.graphs import NO_WORD, BestPath
from kaldi_bayes.alignment.timing import Clock
from kaldi_bayes.recognition.aligning import SpeakerAligner
from kaldi_bayes.speaker.blocks import Supervised
from kaldi_bayes.text.spelling import Guess, Token
from tests.alignment import toy
from tests.alignment.test_loose import aligner


def search(features, words, prior=None):
    return aligner().search({"a": features}, {"a": words}, exact=False, prior=prior)


def slurred():
    """Return speech in which four words sound like others, and their frames."""
    features, words = toy.speech(6)
    path = toy.path_of(words, features)
    phones = np.flatnonzero((path.words >= 10) & (path.words < 14))
    rows, features = slice(path.edges[phones[0]], path.edges[phones[-1] + 1]), features.copy()
    features[rows] = toy.utterances()[9][0][40 : 40 + rows.stop - rows.start]
    return features, words, rows


def test_words_whose_speech_is_unclear_are_placed_there_and_doubted(monkeypatch):
    features, words, rows = slurred()
    path = search(features, words).paths["a"]
    assert len(path.places) == len(words) and 11 in path.doubted
    assert rows.start <= path.edges[np.argmax(path.words == 11)] < rows.stop
    monkeypatch.setattr(SpeakerAligner, "reviewed", lambda self, found, *_: found)
    assert search(features, words).paths["a"].unspoken


@pytest.mark.parametrize("pause", [0, 150])
def test_words_that_have_no_speech_stay_out_even_where_a_pause_would_hold_them(pause):
    (features, words), surplus = toy.speech(6), ["SEVEN", "ZERO", "SIX", "FIVE", "SEVEN"]
    features = np.concatenate([np.resize(features[:10], (pause, features.shape[1])), features])
    found = search(features, [*surplus, *words])
    assert found.paths["a"].places.tolist() == list(range(5, 5 + len(words)))
    assert [each.is_error for each in found.errors.verdicts] == [True]


def test_the_prior_decides_what_is_in_doubt():
    features, words, _ = slurred()
    assert [search(features, words, prior).paths["a"].unspoken > 0 for prior in (-5, 60)] == [0, 1]


def test_the_tree_learns_from_all_but_what_is_in_doubt(monkeypatch):
    (features, words, rows), heard, learn = slurred(), [], Supervised.gaussians

    def noting(self, stats, speech, environment):
        heard.extend(speech)
        heard.append(learn(self, stats, heard, environment))
        return heard[-1]

    monkeypatch.setattr(Supervised, "gaussians", noting)
    monkeypatch.setattr(departures.Review, "of", lambda self, path: used.append(self) or path)
    used = []
    found = search(features, words)
    assert used[0].search.scorer.gaussians is heard[-1]
    (*speech, own), plain = heard, found.scorers(None)
    frames = np.concatenate([each.features for each in speech])
    assert len(frames) > len(features) / 2 and not np.isin(features[rows, 0], frames[:, 0]).any()
    whole = type(plain)(plain.transitions, own, plain.transform)
    fits = [each.along(features, found.paths["a"].tids)[0].mean() for each in (plain, whole)]
    assert fits[1] > fits[0] + 0.1


@pytest.mark.parametrize(("words", "odds"), [(50, []), (5000, [0.5]), (300, [9, 7, 3, 1, -2, 40])])
def test_the_learnt_rate_is_the_one_that_makes_the_evidence_likeliest(words, odds):
    def cost(log_ratio):  # Errors and false alarms are Poisson, and the errors' rate has a prior.
        rate = np.exp(log_ratio) * departures._FALSE_ALARMS
        found = np.logaddexp(np.add(odds, log_ratio), 0).sum()
        return (
            rate * (words + departures._PRIOR_WORDS) - found - departures._PRIOR_ERRORS * log_ratio
        )

    halves = [ErrorRate(words // 2, [Verdict(x, 0, True) for x in odds[i::2]]) for i in (0, 1)]
    assert (halves[0] + halves[1]).prior == round(minimize_scalar(cost, bounds=(-20, 9)).x)


def test_an_aside_is_placed_only_if_it_was_said_and_is_never_called_unspoken():
    features, said = toy.speech(2)
    words = [Token(word, (word,)) for word in said]
    words[2] = words[2]._replace(aside=2)
    words[6:6] = [Token("SIX", ("SIX",), aside=2), Token("ZERO", ("ZERO",))]
    for exact in (False, True):
        path = aligner().search({"a": features}, {"a": words}, exact).paths["a"]
        assert {*range(len(words))} - {*path.places} == {6, 7} and not path.unspoken


def test_frames_that_seemed_a_pause_give_words_half_the_room():
    edges = np.array([0, 10, 30, 36])
    old = BestPath(None, np.array([1, 0, 5]), edges, np.array([NO_WORD, NO_WORD, 1]))
    new = BestPath(None, np.array([4, 4, 5]), edges, np.array([0, 0, 1]))
    assert departures._room(old, new, np.array([0])) == 5 + 20


def test_a_drawn_out_sound_is_no_untranscribed_speech_but_a_missing_word_is(monkeypatch):
    features, words = toy.speech(6)
    path = toy.path_of(words, features)
    at = path.edges[np.argmax(path.words == 12) + 1] - 3
    held = 0.2 * features[at] + 0.8 * features.mean(0)
    longer = np.insert(features, [at] * 60, held, 0)
    assert not search(longer, words).paths["a"].untranscribed.any()
    assert search(features, words[:11] + words[13:]).paths["a"].untranscribed.any()
    monkeypatch.setattr(SpeakerAligner, "reviewed", lambda self, found, *_: found)
    assert search(longer, words).paths["a"].untranscribed.any()


def test_a_number_may_have_pauses_among_its_words():
    (features, said), own = toy.speech(2), aligner()
    middle = said[8:12]  # The first utterance ends among them.
    guess = Guess(tuple(middle), tuple(own.lexicon.phones_of(each)[0] for each in middle))
    found = [
        own.align({"a": features}, {"a": words}, lambda _: Clock(0.01), exact=True, posterior=False)
        for words in (said, [*said[:8], Token("1234", (), (guess,)), *said[12:]])
    ]
    apart, joined = (each.alignments["a"] for each in found)
    assert len(joined.words) == len(said) - 3 and joined.words[8].score > 0.5
    assert [(p.label, p.start, p.word is None) for p in joined.phones] == [
        (p.label, p.start, p.word is None) for p in apart.phones
    ]
