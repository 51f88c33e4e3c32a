"""Cholesky factorisations of 16 matrices side by side, one in each lane of a vector.

A matrix of vectors has the shape (rows, size, 16), with both multiples of 4, and is worked on in
blocks of 4 by 4, whose 16 sums stay in registers.
"""

import math
from typing import TypeAlias

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.kernels.jit import inline, kernel
from kaldi_bayes.kernels.simd import (
    LANES,
    Vector,
    aligned_zeros,
    fma,
    load,
    maximum,
    splat,
    splat_at,
    sqrt,
    store,
    total,
)

BLOCK = 4
Four: TypeAlias = tuple[Vector, Vector, Vector, Vector]
Block: TypeAlias = tuple[Four, Four, Four, Four]


@inline
def load_four(array: Floats, at: int, step: int) -> Four:
    """Return four vectors that lie `step` apart."""
    first, second = load(array, at), load(array, at + step)
    return first, second, load(array, at + 2 * step), load(array, at + 3 * step)


@inline
def _load_block(matrix: Floats, at: int, step: int) -> Block:
    first, second = load_four(matrix, at, LANES), load_four(matrix, at + step, LANES)
    third = load_four(matrix, at + 2 * step, LANES)
    return first, second, third, load_four(matrix, at + 3 * step, LANES)


@inline
def _store_block(matrix: Floats, at: int, step: int, block: Block) -> None:
    for r in range(BLOCK):
        for c in range(BLOCK):
            store(matrix, at + r * step + c * LANES, block[r][c])


@inline
def splat_four(array: Floats, at: int) -> Four:
    """Return four neighbouring values, each in every lane of a vector."""
    first, second = splat_at(array, at), splat_at(array, at + 1)
    return first, second, splat_at(array, at + 2), splat_at(array, at + 3)


@inline
def add_scaled(sums: Four, a: Vector, b: Four) -> Four:
    """Return `sums + a * b`."""
    first, second = fma(a, b[0], sums[0]), fma(a, b[1], sums[1])
    return first, second, fma(a, b[2], sums[2]), fma(a, b[3], sums[3])


@inline
def _add_outer(sums: Block, a: Four, b: Four) -> Block:
    first, second = add_scaled(sums[0], a[0], b), add_scaled(sums[1], a[1], b)
    return first, second, add_scaled(sums[2], a[2], b), add_scaled(sums[3], a[3], b)


@inline
def _dot_rows(matrix: Floats, i: int, j: int, length: int) -> Block:
    """Return the dot products of rows i..i+3 with rows j..j+3, over the first `length` columns."""
    zero = splat(0.0)
    row = (zero, zero, zero, zero)
    sums, step = (row, row, row, row), matrix.shape[1] * LANES
    for k in range(0, length * LANES, LANES):
        sums = _add_outer(
            sums, load_four(matrix, i * step + k, step), load_four(matrix, j * step + k, step)
        )
    return sums


@kernel
def factorise(
    base: Floats,
    xi: Floats,
    precisions: Floats,
    lane: int,
    n: int,
    factor: Floats,
    scaled: Floats,
) -> float:
    """Add `precision * xi xi'` of n items to `base`, factorise it, and return its log-determinant.

    Rows of `base` past the square come out multiplied by the inverse of the Cholesky factor. The
    diagonal of `factor` holds reciprocals.
    """
    rows, size = base.shape[0], base.shape[1]
    step = size * LANES
    for i in range(0, rows, BLOCK):
        items = n if i < size else 0
        for item in range(items):
            weight = load(precisions, item * precisions.shape[1] + lane)
            for r in range(BLOCK):
                store(
                    scaled, (item * BLOCK + r) * LANES, weight * splat_at(xi, item * size + i + r)
                )
        for j in range(0, min(i + 1, size), BLOCK):
            at = i * step + j * LANES
            if items:
                sums = _load_block(base, at, step)
                for item in range(items):
                    column = load_four(scaled, item * BLOCK * LANES, LANES)
                    sums = _add_outer(sums, column, splat_four(xi, item * size + j))
                _store_block(base, at, step, sums)
            sums = _dot_rows(factor, i, j, j)
            for r in range(BLOCK):
                for c in range(BLOCK):
                    place = at + r * step + c * LANES
                    store(factor, place, load(base, place) - sums[r][c])
            for c in range(BLOCK):
                pivot_row = (j + c) * step + j * LANES
                for r in range(c if i == j else 0, BLOCK):
                    row = (i + r) * step + j * LANES
                    value = load(factor, row + c * LANES)
                    for k in range(0, c * LANES, LANES):
                        value = value - load(factor, row + k) * load(factor, pivot_row + k)
                    if row == pivot_row:  # Rounding must not make a pivot negative.
                        least = load(base, row + c * LANES) * splat(1e-6)
                        value = splat(1.0) / sqrt(maximum(value, least))
                    else:
                        value = value * load(factor, pivot_row + c * LANES)
                    store(factor, row + c * LANES, value)
    log_det = 0.0
    for i in range(size):
        product = 1.0
        for k in range(LANES):
            product *= factor[i, i, k]
        log_det -= 2 * math.log(product)
    return log_det


@kernel
def add_gram(factor: Floats, gram: Floats) -> None:
    """Add the dot products of the rows past the square, summed over lanes, to a lower triangle."""
    size = factor.shape[1]
    for i in range(0, len(gram), BLOCK):
        for j in range(0, i + 1, BLOCK):
            sums = _dot_rows(factor, size + i, size + j, size)
            for r in range(BLOCK):
                for c in range(BLOCK):
                    gram[i + r, j + c] += total(sums[r][c])


@kernel
def _to_lanes(matrices: Floats, first: int, out: Floats) -> None:
    """Put up to 16 matrices, from `first` on, in the lanes of `out`. Pad with the identity."""
    size, lanes = matrices.shape[1], min(LANES, len(matrices) - first)
    for i in range(out.shape[1]):
        for j in range(i + 1):
            store(out, (i * out.shape[1] + j) * LANES, splat(1.0 if i == j else 0.0))
        if i < size:
            for lane in range(lanes):
                row = matrices[first + lane, i]
                for j in range(i + 1):
                    out[i, j, lane] = row[j]


@kernel
def invert_all(matrices: Floats) -> tuple[Floats, float]:
    """Return the inverses of (n, size, size) float32 matrices, and their total log-determinant."""
    size = matrices.shape[1]
    padded = -(-size // BLOCK) * BLOCK
    shape, cells = (2 * padded, padded, LANES), 2 * padded * padded * LANES
    base, factor = aligned_zeros(cells).reshape(shape), aligned_zeros(cells).reshape(shape)
    block = aligned_zeros(BLOCK * BLOCK * LANES).reshape((BLOCK, BLOCK, LANES))
    nothing = np.zeros((1, padded), np.float32)
    inverses, log_det = np.empty_like(matrices), 0.0
    for i in range(padded):
        store(base, ((padded + i) * padded + i) * LANES, splat(1.0))
    for first in range(0, len(matrices), LANES):
        _to_lanes(matrices, first, base)
        log_det += factorise(base, nothing, nothing, 0, 0, factor, block)
        for i in range(0, size, BLOCK):
            for j in range(0, i + 1, BLOCK):
                sums = _dot_rows(factor, padded + i, padded + j, padded)
                _store_block(block, 0, BLOCK * LANES, sums)
                for lane in range(min(LANES, len(matrices) - first)):
                    inverse = inverses[first + lane]
                    for r in range(min(BLOCK, size - i)):
                        for c in range(min(BLOCK, size - j)):
                            inverse[i + r, j + c] = inverse[j + c, i + r] = block[r, c, lane]
    return inverses, log_det
