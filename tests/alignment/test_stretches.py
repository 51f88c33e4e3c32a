"""Which stretches of an alignment are kept for training."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes.alignment.stretches import good_stretches
from kaldi_bayes.alignment.timing import Alignment, Segment


def stretches(picture, longest=99.0):
    """Each sign lasts 0.5 s: a word, a poor one (x), a doubted one (?), other speech (#).

    A space is a pause. A ^ is an unspoken word, and takes no time.
    """
    found, time = Alignment(None, [], []), 0.0
    for place, sign in enumerate(picture):
        own = Segment(sign, time, time + 0.5, 0.01 if sign == "x" else 0.9, word=place)
        if sign == "^":
            found.unspoken.append(own)
            continue
        if sign == "#":
            found.untranscribed.append(Segment(sign, time, time + 0.5))
        elif sign != " ":
            found.words.append(own)
            found.doubtful.extend([own] * (sign == "?"))
        time += 0.5
    return list(good_stretches(found, (0.0, time), longest))


@pytest.mark.parametrize(
    ("picture", "kept"),
    [
        (" ab cd ", "abcd"),
        ("ab ^cd", "ab cd"),
        ("ab c^d ef", "ab ef"),
        ("ab c#d ef # gh", "ab ef gh"),
        ("ab c?d ef", "ab ef"),
        ("axb cxxd ef", "axb ef"),
        ("ab     cd", "ab cd"),
    ],
)
def test_a_phrase_with_a_fault_goes_whole_and_no_stretch_spans_one(picture, kept):
    assert " ".join("".join(w.label for w in each.words) for each in stretches(picture)) == kept


def test_a_long_stretch_is_cut_at_its_longest_pause():
    assert [each[:2] for each in stretches(" ab cd  ef g", 4)] == [(0.25, 3.25), (3.75, 6.0)]


@settings(derandomize=True, deadline=None)
@given(st.text("aa ", max_size=60), st.floats(1, 9))
def test_good_speech_is_all_kept_in_stretches_that_are_short_and_apart(picture, longest):
    found = stretches(picture, longest)
    edges = [edge for each in found for edge in each[:2]]
    assert sum(len(each.words) for each in found) == picture.count("a") and edges == sorted(edges)
    assert all(each.end - each.start <= longest for each in found)
