"""Word error rates of the parts of a test set."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_bayes.arrays import Ints
from kaldi_bayes.evaluation.edits import Edits

Group = dict[str, Any]  # A label, its words, and each system's errors and WER.

_MOST_RANGES = 8
_PLACES = ("first", "early", "middle", "late", "last")


@dataclass(frozen=True)
class Counts:
    """The words and errors in each of some items, such as utterances."""

    words: Ints  # (items,)
    errors: Ints  # (systems, items)

    @classmethod
    def of(cls, aligned: Sequence[Sequence[Edits]]) -> "Counts":
        """Count in each system's alignments of the same utterances."""
        words = np.array([len(each.reference) for each in aligned[0]])
        return cls(words, np.array([[sum(each.slot_errors) for each in row] for row in aligned]))

    def by_name(self, names: Sequence[str]) -> list[Group]:
        """Group the items that have the same name."""
        members: dict[str, list[int]] = {}
        for item, name in enumerate(names):
            members.setdefault(name, []).append(item)
        return [self.group(name, np.array(items)) for name, items in members.items()]

    def by_range(self, values: Sequence[int]) -> list[Group]:
        """Group the items into ranges of a value, with about as many items in each."""
        sizes = sorted(Counter(values).items())
        ranges: dict[int, list[int]] = {}
        below = 0
        for rank, (value, size) in enumerate(sizes):
            middle = (2 * below + size) * _MOST_RANGES // (2 * len(values))
            ranges.setdefault(rank if len(sizes) <= _MOST_RANGES else middle, []).append(value)
            below += size
        return [
            self.group(
                f"{run[0]}" + f"\N{EN DASH}{run[-1]}" * (len(run) > 1),
                np.flatnonzero(np.isin(values, run)),
            )
            for run in ranges.values()
        ]

    def group(self, label: str, items: Ints) -> Group:
        """Sum over some items. Without words, the WER is None."""
        words, errors = int(self.words[items].sum()), self.errors[:, items].sum(axis=1).tolist()
        rates = [100 * count / words if words else None for count in errors]
        return {"label": label, "words": words, "errors": errors, "wer": rates}


def by_word_position(aligned: Sequence[Sequence[Edits]]) -> list[Group]:
    """Group words into the first, the last, and thirds of those between.

    An insertion counts against the next word, or against the last if none follows.
    """
    words = np.zeros(len(_PLACES), np.int64)
    errors = np.zeros((len(aligned), len(_PLACES)), np.int64)
    for alignments in zip(*aligned, strict=True):
        length = len(alignments[0].reference)
        places = np.zeros(max(length, 1), np.int64)
        places[-1] = len(_PLACES) - 1
        places[1:-1] = 1 + 3 * (np.arange(length - 2) + 0.5) // max(length - 2, 1)
        places[0] = 0
        np.add.at(words, places[:length], 1)
        slots = places[np.minimum(np.arange(2 * length + 1) // 2, len(places) - 1)]
        for row, alignment in zip(errors, alignments, strict=True):
            np.add.at(row, slots, alignment.slot_errors)
    counts = Counts(words, errors)
    return [counts.group(name, np.array([i])) for i, name in enumerate(_PLACES) if words[i]]
