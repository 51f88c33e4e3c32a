"""Word-by-word alignments of a hypothesis with its reference."""

from dataclasses import dataclass

import kaldialign
import numpy as np

from kaldi_bayes.evaluation.wer import Words

_GAP = ""  # No word is empty.
_GAP_COST, _SUBSTITUTION_COST = 3, 4  # sclite's.


@dataclass(frozen=True)
class Edits:
    """A hypothesis laid against the n words of its reference."""

    reference: Words
    heard: tuple[str | None, ...]  # (n,): the word in each one's place, or None if deleted
    inserted: tuple[Words, ...]  # (n + 1,): the words before each one, and after the last

    @classmethod
    def of(cls, reference: Words, hypothesis: Words, *, sclite: bool = False) -> "Edits":
        """Align with the fewest errors, or as `sclite` does."""
        pairs = (
            _sclite_pairs(reference, hypothesis)
            if sclite
            else kaldialign.align(reference, hypothesis, _GAP)
        )
        heard: list[str | None] = []
        inserted: list[Words] = [()]
        for wanted, found in pairs:
            if wanted:
                heard.append(found or None)
                inserted.append(())
            else:
                inserted[-1] += (found,)
        return cls(reference, tuple(heard), tuple(inserted))

    @property
    def slot_errors(self) -> list[int]:
        """The errors in each of 2n + 1 slots: gaps at even indices, and words at odd ones."""
        errors = [0] * (2 * len(self.reference) + 1)
        errors[::2] = map(len, self.inserted)
        errors[1::2] = (int(a != b) for a, b in zip(self.reference, self.heard, strict=True))
        return errors

    @property
    def correct(self) -> list[bool]:
        """For each word of the hypothesis, whether it is right."""
        marks = [False] * len(self.inserted[0])
        for wanted, found, after in zip(self.reference, self.heard, self.inserted[1:], strict=True):
            marks += [found == wanted] * (found is not None) + [False] * len(after)
        return marks


def _sclite_pairs(reference: Words, hypothesis: Words) -> list[tuple[str, str]]:
    """Align with sclite's costs and its choice among ties, which kaldialign does not follow."""
    i, j = len(reference), len(hypothesis)
    found = np.array(hypothesis, object)
    pairing = [_SUBSTITUTION_COST * (found != word) for word in reference]
    ramp = _GAP_COST * np.arange(j + 1)
    costs = [ramp]
    for row in pairing:
        entering = costs[-1] + _GAP_COST
        entering[1:] = np.minimum(entering[1:], costs[-1][:-1] + row)
        costs.append(ramp + np.minimum.accumulate(entering - ramp))
    pairs = []
    while i or j:
        if i and j and costs[i][j] == costs[i - 1][j - 1] + pairing[i - 1][j - 1]:
            i, j = i - 1, j - 1
            pairs.append((reference[i], hypothesis[j]))
        elif j and costs[i][j] == costs[i][j - 1] + _GAP_COST:
            j -= 1
            pairs.append((_GAP, hypothesis[j]))
        else:
            i -= 1
            pairs.append((reference[i], _GAP))
    return pairs[::-1]
