from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes.evaluation.edits import Edits
from kaldi_bayes.evaluation.wer import Scorer

WORDS = st.lists(st.sampled_from("abc"), max_size=7).map(tuple)


@settings(derandomize=True, deadline=None, database=None)
@given(WORDS, WORDS, st.booleans())
def test_an_alignment_keeps_every_word_and_counts_its_errors(reference, hypothesis, sclite):
    aligned = Edits.of(reference, hypothesis, sclite=sclite)
    pieces = zip(aligned.inserted, (*aligned.heard, None), strict=True)
    assert tuple(word for extra, heard in pieces for word in (*extra, heard) if word) == hypothesis
    assert len(aligned.correct) == len(hypothesis)
    assert sum(aligned.correct) == aligned.slot_errors[1::2].count(0)
    errors, fewest = sum(aligned.slot_errors), sum(Scorer({"": reference}).edits("", hypothesis))
    assert errors >= fewest if sclite else errors == fewest
