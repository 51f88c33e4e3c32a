"""Arrays laid out for the kernels that work on 16 rows of a transform at once."""

import math

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.kernels.simd import LANES, aligned_zeros


def round_up(size: int, multiple: int) -> int:
    """Return the least such multiple that holds `size`."""
    return size + -size % multiple


def zeros(*shape: int) -> Floats:
    """Return float32 zeros that start on a cache line."""
    return aligned_zeros(math.prod(shape)).reshape(shape)


def grown(array: Floats, *shape: int) -> Floats:
    """Return a float32 copy that zeros fill out to `shape`."""
    copy = zeros(*shape)
    copy[tuple(map(slice, array.shape))] = array
    return copy


def padded(table: Floats, multiple: int) -> Floats:
    """Return a float32 copy, with zeros that round its rows' length up."""
    return grown(table, len(table), round_up(table.shape[1], multiple))


def spread(matrices: Floats, rows: int, columns: int) -> Floats:
    """Pad (classes, dim, r, c) matrices with zeros, as (classes, vectors, rows, columns, 16)."""
    classes, dim, r, c = matrices.shape
    out = zeros(classes, round_up(dim, LANES) // LANES, rows, columns, LANES)
    for vector, start in enumerate(range(0, dim, LANES)):
        part = matrices[:, start : start + LANES].astype(np.float32, copy=False)
        out[:, vector, :r, :c, : part.shape[1]] = part.transpose(0, 2, 3, 1)
    return out
