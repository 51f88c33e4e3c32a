from functools import cache

from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes.evaluation.wer import Scorer

sentences = st.lists(st.sampled_from("abc"), max_size=6).map(tuple)


@cache
def distance(a, b):
    if not a or not b:
        return len(a) + len(b)
    swap = distance(a[1:], b[1:]) + (a[0] != b[0])
    return min(swap, distance(a[1:], b) + 1, distance(a, b[1:]) + 1)


@settings(derandomize=True, deadline=None)
@given(sentences, sentences)
def test_errors_are_the_edit_distance(reference, hypothesis):
    errors = Scorer({"u": reference}).score({"u": hypothesis})
    assert errors.errors == distance(reference, hypothesis)
    assert errors.insertions - errors.deletions == len(hypothesis) - len(reference)


def test_absent_hypotheses_are_left_out_and_marked():
    references = {"u1": tuple("abc"), "u2": tuple("ab"), "u3": tuple("a"), "u4": tuple("aa")}
    hypotheses = {"u1": tuple("axcd"), "u2": (), "u3": tuple("a"), "stray": tuple("z")}
    assert Scorer(references).score(hypotheses).report == (
        "%WER 66.67 [ 4 / 6, 1 ins, 2 del, 1 sub ] [PARTIAL]\n"
        "%SER 66.67 [ 2 / 3 ]\n"
        "Scored 3 sentences, 1 not present in hyp.\n"
    )
