"""Whether a difference in word error rate is more than chance."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.evaluation.edits import Edits
from kaldi_bayes.evaluation.wer import Words

LEVEL = 0.05  # Of the test; intervals cover 1 - LEVEL.
ENOUGH_SPEAKERS = 10  # With fewer, resampling them gives intervals that are far too narrow.

_BOUNDARY_WORDS = 2


@dataclass(frozen=True)
class MatchedPairs:
    """NIST's matched-pairs sentence-segment word error test (MAPSSWE)."""

    segments: int
    mean: float  # Of the first system's errors less the second's, per segment.
    deviation: float

    @property
    def z(self) -> float:
        """The statistic: positive if the second system is better, and 0 if there is no spread."""
        return self.mean * math.sqrt(self.segments) / self.deviation if self.deviation else 0.0

    @property
    def p(self) -> float:
        """The two-sided p-value, by the normal approximation."""
        return math.erfc(abs(self.z) / math.sqrt(2))

    @property
    def significant(self) -> bool:
        """Whether the systems differ at the 5% level."""
        return self.p < LEVEL


def matched_pairs(
    references: Mapping[str, Words], first: Mapping[str, Words], second: Mapping[str, Words]
) -> MatchedPairs:
    """Compare two systems on the utterances that both have, as `sc_stats -t mapsswe` does."""
    differences = [
        difference
        for key, reference in references.items()
        if key in first and key in second
        for difference in _segment_differences(
            Edits.of(reference, first[key], sclite=True),
            Edits.of(reference, second[key], sclite=True),
        )
    ]
    count = len(differences)
    mean = float(np.mean(differences)) if count else 0.0
    return MatchedPairs(count, mean, float(np.std(differences, ddof=1)) if count > 1 else 0.0)


def _segment_differences(first: Edits, second: Edits) -> Iterator[int]:
    """Yield the difference in errors for each segment that has any.

    A segment ends with the utterance, or at two words in a row that both systems have right.
    """
    difference, is_open, right_words = 0, False, 0
    for slot, (a, b) in enumerate(zip(first.slot_errors, second.slot_errors, strict=True)):
        if a or b:
            difference, is_open, right_words = difference + a - b, True, 0
        else:
            right_words += slot % 2
        if is_open and right_words == _BOUNDARY_WORDS:
            yield difference
            difference, is_open = 0, False
    if is_open:
        yield difference


@dataclass(frozen=True)
class Interval:
    """An estimate and its 95% percentile interval, in percent."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Bootstrap:
    """Several systems' WERs on the same resampled test sets (Bisani and Ney, 2004)."""

    unit: str  # What was resampled: "speaker" or "utterance".
    observed: Floats  # (systems,)
    samples: Floats  # (samples, systems)

    @classmethod
    def of(
        cls, errors: Ints, words: Ints, speakers: Sequence[str], samples: int = 10000, seed: int = 0
    ) -> "Bootstrap":
        """Resample (systems, utterances) error counts, given each utterance's words and speaker.

        A speaker's errors are correlated, so whole speakers are drawn if there are enough.
        """
        numbers = {speaker: i for i, speaker in enumerate(dict.fromkeys(speakers))}
        by_speaker = len(numbers) >= ENOUGH_SPEAKERS
        groups = [numbers[name] for name in speakers] if by_speaker else range(len(speakers))
        totals = np.stack([np.bincount(groups, row) for row in (words, *errors)], axis=1)
        rng, count = np.random.default_rng(seed), len(totals)
        sums = np.array(
            [
                np.bincount(rng.integers(count, size=count), minlength=count) @ totals
                for _ in range(samples)
            ]
        )
        sums = np.vstack([totals.sum(axis=0), sums])
        rates = 100 * sums[:, 1:] / np.maximum(sums[:, :1], 1)
        return cls("speaker" if by_speaker else "utterance", rates[0], rates[1:])

    def wer(self, system: int) -> Interval:
        """Return one system's WER."""
        return _interval(self.observed[system], self.samples[:, system])

    def change(self, first: int, second: int) -> Interval:
        """Return the second system's WER less the first's. It is negative for a gain."""
        changes = self.samples[:, second] - self.samples[:, first]
        return _interval(self.observed[second] - self.observed[first], changes)


def _interval(value: float, samples: Floats) -> Interval:
    low, high = np.quantile(samples, [LEVEL / 2, 1 - LEVEL / 2])
    return Interval(float(value), float(low), float(high))
