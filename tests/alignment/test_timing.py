"""Words and phones in seconds, from a path that is written out."""

import numpy as np
import pytest

from kaldi_bayes.alignment.graphs import NO_WORD, BestPath
from kaldi_bayes.alignment.timing import evidence, timed

# A pause, a word of three phones, a word of one, and a pause. Each phone has ten frames.
PLACES = np.array([NO_WORD, 0, 0, 0, 1, NO_WORD])
PATH = BestPath(np.ones(60, np.int32), np.where(PLACES == NO_WORD, 1, 2), np.arange(7) * 10, PLACES)
EARLY, LATE = -0.01, 0.02  # the ends of each edge's posterior interval


def alignment(gains):
    times = PATH.edges[:, None] / 100 + [0, EARLY, LATE]
    found = evidence(gains - 50, np.full(60, -50.0), PATH.edges)
    return timed(PATH, times, found, ["long", "short"], {1: "sil", 2: "a"})


def test_an_interval_is_a_little_wider_than_the_posteriors_in_a_word_and_nearly_twice_at_its_end():
    found = alignment(np.zeros(60))
    ends = np.array([np.subtract(each.end_interval, each.end) for each in found.phones[:-1]])
    widths = ends / [EARLY, LATE]
    assert widths[[1, 2]] == pytest.approx(1.15, abs=0.15)
    assert widths[[0, 3, 4]] == pytest.approx(1.9, abs=0.2)
    assert found.words[0].start_interval == found.phones[0].end_interval
    assert found.words[0].end_interval == found.phones[3].end_interval


def test_a_words_score_follows_its_gain_a_frame_whatever_its_length():
    wrong, right = ([word.score for word in alignment(np.full(60, g)).words] for g in (0.0, 6.0))
    assert wrong[0] == wrong[1] < 0.3 and right[0] == right[1] > 0.85


def test_one_click_does_not_condemn_a_word():
    gains = np.full(60, 6.0)
    gains[45] = -1000
    assert alignment(gains).words[1].score > 0.7
