"""Word error rates, counted and worded as Kaldi's `compute-wer --mode=present` does."""

from collections.abc import Mapping
from dataclasses import dataclass

import kaldialign
import numpy as np

Words = tuple[str, ...]


@dataclass(frozen=True)
class WordErrors:
    """The errors of one system on a set of utterances."""

    words: int  # In the references of the scored utterances.
    insertions: int
    deletions: int
    substitutions: int
    sentences: int  # Those scored.
    wrong_sentences: int
    absent: int  # Utterances with a reference but no hypothesis. They are not scored.

    @property
    def errors(self) -> int:
        """The number of word errors."""
        return self.insertions + self.deletions + self.substitutions

    @property
    def wer(self) -> float:
        """The word error rate in percent, to two decimals."""
        return _percent(self.errors, self.words)

    @property
    def line(self) -> str:
        """The `%WER` line."""
        return (
            f"%WER {self.wer:.2f} [ {self.errors} / {self.words}, {self.insertions} ins, "
            f"{self.deletions} del, {self.substitutions} sub ]" + " [PARTIAL]" * (self.absent > 0)
        )

    @property
    def report(self) -> str:
        """The three lines that `compute-wer` prints."""
        wrong, sentences = self.wrong_sentences, self.sentences
        return (
            f"{self.line}\n"
            f"%SER {_percent(wrong, sentences):.2f} [ {wrong} / {sentences} ]\n"
            f"Scored {sentences} sentences, {self.absent} not present in hyp.\n"
        )


class Scorer:
    """Scores sets of hypotheses against fixed references, aligning each distinct pair once."""

    def __init__(self, references: Mapping[str, Words]) -> None:
        self._references = references
        self._edits: dict[tuple[str, Words], tuple[int, int, int]] = {}

    def edits(self, key: str, hypothesis: Words) -> tuple[int, int, int]:
        """Return the insertions, deletions and substitutions in one utterance."""
        if (found := self._edits.get((key, hypothesis))) is None:
            reference = self._references[key]
            if reference:
                counts = kaldialign.edit_distance(reference, hypothesis)
                found = (int(counts["ins"]), int(counts["del"]), int(counts["sub"]))
            else:
                found = (len(hypothesis), 0, 0)
            self._edits[key, hypothesis] = found
        return found

    def score(self, hypotheses: Mapping[str, Words]) -> WordErrors:
        """Count the errors in the utterances that have both a reference and a hypothesis."""
        keys = [key for key in self._references if key in hypotheses]
        edits = [self.edits(key, hypotheses[key]) for key in keys]
        insertions, deletions, substitutions = (sum(row[i] for row in edits) for i in range(3))
        return WordErrors(
            words=sum(len(self._references[key]) for key in keys),
            insertions=insertions,
            deletions=deletions,
            substitutions=substitutions,
            sentences=len(keys),
            wrong_sentences=sum(map(any, edits)),
            absent=len(self._references) - len(keys),
        )


def _percent(part: int, whole: int) -> float:
    """Round by way of single precision, so that the last digit is always Kaldi's."""
    if whole == 0:
        return float("inf" if part else "nan")
    return round(float(np.float32(100 * part / whole)), 2)
