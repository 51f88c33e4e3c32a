import numpy as np
import pytest
from scipy import stats

from kaldi_bayes.evaluation.significance import Bootstrap, matched_pairs
from tests.evaluation.sctk import sc_stats


def systems(seed, *rates):
    """References over a vocabulary small enough for alignments to tie, and noisy copies."""
    rng, vocabulary = np.random.default_rng(seed), list("abcdef")
    references = {f"u{i}": tuple(rng.choice(vocabulary, rng.integers(15))) for i in range(150)}

    def garbled(words, rate):
        for word in words:
            other = rng.choice(vocabulary)
            edits = [(other,), (), (word, other), (other, word)]
            yield from edits[rng.integers(4)] if rng.random() < rate else (word,)

    return references, *(
        {key: tuple(garbled(words, rate)) for key, words in references.items()} for rate in rates
    )


@pytest.mark.parametrize(
    ("seed", "rates", "significant"),
    [(0, (0.3, 0.2), True), (1, (0.2, 0.2), False), (2, (0.5, 0.7), True), (3, (0.6, 0.6), False)],
)
def test_matched_pairs_agrees_with_sc_stats(tmp_path, seed, rates, significant):
    transcripts = systems(seed, *rates)
    *numbers, verdict = sc_stats(tmp_path, *transcripts)
    test = matched_pairs(*transcripts)
    assert [test.segments, test.mean, test.deviation, test.z] == pytest.approx(numbers, abs=6e-4)
    assert test.significant == verdict == significant


def test_only_two_adjacent_right_words_end_a_segment():
    reference = {"u": tuple("abcdefg")}
    counts = [
        matched_pairs(reference, {"u": tuple(words)}, reference).segments
        for words in ("XbXdefg", "XbcXefg", "XbYcXefg", "abcdefg")
    ]
    assert counts == [1, 2, 1, 0]


def test_a_system_does_not_differ_from_itself():
    references, system = systems(0, 0.3)
    test = matched_pairs(references, system, system)
    assert (test.z, test.p, test.significant) == (0, 1, False)


def test_p_is_the_two_sided_normal_tail():
    test = matched_pairs(*systems(1, 0.25, 0.2))
    assert test.p == pytest.approx(2 * stats.norm.sf(abs(test.z)))


def test_the_interval_of_independent_errors_is_binomial():
    errors = (np.arange(1000) < 300).astype(int)[None]
    bootstrap = Bootstrap.of(errors, np.ones(1000, int), ["one"] * 1000, samples=4000)
    wer = bootstrap.wer(0)
    assert (bootstrap.unit, wer.value) == ("utterance", 30)
    assert [wer.low, wer.high] == pytest.approx(
        stats.binom.ppf([0.025, 0.975], 1000, 0.3) / 10, abs=0.3
    )


def test_repeating_a_speakers_utterances_does_not_narrow_the_interval():
    errors, speakers = np.arange(20)[None] % 7, np.arange(20).astype(str)
    once = Bootstrap.of(errors, np.full(20, 9), list(speakers), samples=500)
    often = Bootstrap.of(
        errors.repeat(5, 1), np.full(100, 9), list(speakers.repeat(5)), samples=500
    )
    assert often.unit == "speaker"
    assert often.wer(0) == once.wer(0)


def test_changes_are_paired_and_seeded():
    errors = np.arange(30) % 8
    arguments = np.stack([errors + 1, errors]), np.full(30, 10), ["one"] * 30, 300
    bootstrap = Bootstrap.of(*arguments)
    change = bootstrap.change(0, 1)
    assert [change.low, change.value, change.high] == pytest.approx([-10] * 3)
    assert bootstrap.wer(0) == Bootstrap.of(*arguments).wer(0)
    assert not np.array_equal(bootstrap.samples, Bootstrap.of(*arguments, seed=1).samples)
