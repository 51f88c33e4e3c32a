"""Rows of unequal length, stored end to end: row i is `values[offsets[i]:offsets[i + 1]]`."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from kaldi_bayes.arrays import Floats, Ints

T = TypeVar("T")


def offsets_of(lengths: Ints | list[int]) -> Ints:
    """Return the (rows + 1,) int64 offsets of rows that have these lengths."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def row_numbers(offsets: Ints) -> Ints:
    """Return the row that each value belongs to."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """Return `range(start, start + length)` for each pair, end to end."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def select_rows(offsets: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """Return the offsets of a table that holds only `rows`, and where its values come from."""
    lengths = offsets[rows + 1] - offsets[rows]
    return offsets_of(lengths), ranges(offsets[rows], lengths)


def row_sums(offsets: Ints, values: Floats) -> Floats:
    """Return the sum of each row in float64; an empty row gives 0."""
    return np.diff(np.concatenate([[0.0], np.cumsum(values, dtype=np.float64)])[offsets])


def row_totals(rows: Ints, values: Floats) -> Floats:
    """Return, for each value, the sum of all that are in its row. `rows` numbers each one's."""
    return np.asarray(np.bincount(rows, values)[rows], np.float64)


def distinct(numbers: Ints) -> tuple[Ints, Ints]:
    """Return the small, non-negative numbers that occur, and each entry's place among them."""
    occurs = np.bincount(numbers) > 0
    used = np.flatnonzero(occurs)
    places = np.empty(len(occurs), np.int64)
    places[used] = np.arange(len(used))
    return used, places[numbers]


def sample_of(items: Sequence[T], most: int) -> list[T]:
    """Return at most this many items, evenly spaced."""
    count = min(most, len(items))
    return [items[i * len(items) // count] for i in range(count)]
