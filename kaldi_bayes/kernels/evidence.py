"""How the evidence changes from one hypothesis to another, for a whole N-best list in one call.

Each lane of a vector is one row of the transform, so 16 Cholesky factorisations run side by side.
A matrix of vectors has `size` columns, a multiple of 4, and is worked on in blocks of 4 by 4.
"""

import math
from typing import TypeAlias

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel
from kaldi_bayes.kernels.simd import (
    LANES,
    Vector,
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
def _load_four(array: Floats, at: int, step: int) -> Four:
    first, second = load(array, at), load(array, at + step)
    return first, second, load(array, at + 2 * step), load(array, at + 3 * step)


@inline
def _splat_four(array: Floats, at: int) -> Four:
    first, second = splat_at(array, at), splat_at(array, at + 1)
    return first, second, splat_at(array, at + 2), splat_at(array, at + 3)


@inline
def _add_scaled(sums: Four, a: Vector, b: Four) -> Four:
    first, second = fma(a, b[0], sums[0]), fma(a, b[1], sums[1])
    return first, second, fma(a, b[2], sums[2]), fma(a, b[3], sums[3])


@inline
def _add_outer(sums: Block, a: Four, b: Four) -> Block:
    first, second = _add_scaled(sums[0], a[0], b), _add_scaled(sums[1], a[1], b)
    return first, second, _add_scaled(sums[2], a[2], b), _add_scaled(sums[3], a[3], b)


@inline
def _dot_rows(matrix: Floats, i: int, j: int, length: int) -> Block:
    """Return the dot products of rows i..i+3 with rows j..j+3, over the first `length` columns."""
    zero = splat(0.0)
    row = (zero, zero, zero, zero)
    sums, step = (row, row, row, row), matrix.shape[1] * LANES
    for k in range(0, length * LANES, LANES):
        sums = _add_outer(
            sums, _load_four(matrix, i * step + k, step), _load_four(matrix, j * step + k, step)
        )
    return sums


@kernel
def _factorise(
    base: Floats,
    xi: Floats,
    precisions: Floats,
    lane: int,
    n: int,
    factor: Floats,
    scaled: Floats,
) -> float:
    """Factorise `base + sum of precision * xi xi'` over n items, and return its log-determinant.

    Rows of `base` past the square come out multiplied by the inverse of the Cholesky factor. The
    diagonal of `factor` holds reciprocals.
    """
    rows, size = base.shape[0], base.shape[1]
    step = size * LANES
    for i in range(0, rows, BLOCK):
        items = n if i < size else 0
        for item in range(items):
            weight = splat(0.0) - load(precisions, item * precisions.shape[1] + lane)
            for r in range(BLOCK):
                store(
                    scaled, (item * BLOCK + r) * LANES, weight * splat_at(xi, item * size + i + r)
                )
        for j in range(0, min(i + 1, size), BLOCK):
            sums = _dot_rows(factor, i, j, j)
            for item in range(items):
                column = _load_four(scaled, item * BLOCK * LANES, LANES)
                sums = _add_outer(sums, column, _splat_four(xi, item * size + j))
            for r in range(BLOCK):
                for c in range(BLOCK):
                    at = (i + r) * step + (j + c) * LANES
                    store(factor, at, load(base, at) - sums[r][c])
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
def _add_gram(factor: Floats, gram: Floats) -> None:
    """Add the dot products of the rows past the square, summed over lanes, to a lower triangle."""
    size = factor.shape[1]
    for i in range(0, len(gram), BLOCK):
        for j in range(0, i + 1, BLOCK):
            sums = _dot_rows(factor, size + i, size + j, size)
            for r in range(BLOCK):
                for c in range(BLOCK):
                    gram[i + r, j + c] += total(sums[r][c])


@kernel
def pair_distances(
    frames: Ints, gaussians: Ints, observed: Floats, predicted: Floats, inv_vars: Floats
) -> Floats:
    """Return each (frame, Gaussian) pair's squared Mahalanobis distance; widths are whole vectors."""
    width = observed.shape[1]
    distances = np.empty(len(frames))
    for pair in range(len(frames)):
        t, m, distance = frames[pair] * width, gaussians[pair] * width, splat(0.0)
        for d in range(0, width, LANES):
            error = load(observed, t + d) - load(predicted, m + d)
            distance = fma(error * load(inv_vars, m + d), error, distance)
        distances[pair] = total(distance)
    return distances


@kernel
def evidence_changes(
    occupancy: tuple[Ints, Ints, Floats],
    pairs: tuple[Ints, Ints, Ints, Ints, Floats],
    observed: Floats,
    predicted: Floats,
    inv_vars: Floats,
    xi: Floats,
    classes: Ints,
    base: Floats,
    count_slope: Floats,
    tolerance: float,
) -> tuple[Floats, Floats, int]:
    """Update the first hypothesis's posterior with each hypothesis's difference from it.

    `occupancy` is each hypothesis's offsets, cells and weights. `pairs` is each cell's offsets, then
    the frame, Gaussian, item and weight of each of its pairs. A pair adds `inv_vars` to its item's
    precisions and `inv_vars * (observed - predicted)` to its residuals. A cell whose occupancy is
    within `tolerance` of the first hypothesis's counts as the same.

    `base` is (classes, vectors, size + extra, size, 16): each row's precision, then room for k, then
    the transposed coupling to z. Each unit of count adds `count_slope` (vectors, size, 16) to k.

    Returns the changes to the log-determinant of the precisions, the changes to the lower triangle of
    `[k coupling]' inv(precision) [k coupling]`, and the number of items that were added in all.
    """
    offsets, cells, weights = occupancy
    pair_offsets, pair_frame, pair_gaussian, pair_item, pair_weight = pairs
    num_classes, vectors, rows, size = base.shape[0], base.shape[1], base.shape[2], base.shape[3]
    n, width, num_items = len(offsets) - 1, vectors * LANES, len(xi)
    factor = np.zeros((rows, size, LANES), np.float32)
    scaled = np.empty((num_items, BLOCK, LANES), np.float32)
    sums = np.zeros((num_items, 2, width), np.float32)
    chosen_xi = np.empty((num_items, size), np.float32)
    chosen_precisions = np.empty((num_items, width), np.float32)
    chosen_residuals = np.empty((num_items, width), np.float32)
    touched, last_seen = np.empty(num_items, np.int64), np.zeros(num_items, np.int64)
    change = np.zeros(len(pair_offsets) - 1)
    log_dets, grams = np.zeros(n), np.zeros((n, rows - size, rows - size))
    base_log_dets = np.zeros(num_classes)
    base_grams = np.zeros((num_classes, rows - size, rows - size))
    work = 0
    for h in range(n):
        for i in range(offsets[0], offsets[1]):
            change[cells[i]] -= weights[i]
        for i in range(offsets[h], offsets[h + 1]):
            change[cells[i]] += weights[i]
        num_touched, count = 0, 0.0
        for source in (0, h):
            for i in range(offsets[source], offsets[source + 1]):
                cell = cells[i]
                delta, change[cell] = change[cell], 0.0
                if h == 0 or abs(delta) <= tolerance:
                    continue
                for pair in range(pair_offsets[cell], pair_offsets[cell + 1]):
                    item, weight = pair_item[pair], delta * pair_weight[pair]
                    count += weight
                    if last_seen[item] != h:
                        last_seen[item], touched[num_touched] = h, item
                        num_touched += 1
                    t, m = pair_frame[pair] * width, pair_gaussian[pair] * width
                    for d in range(0, width, LANES):
                        precision = splat(weight) * load(inv_vars, m + d)
                        error = load(observed, t + d) - load(predicted, m + d)
                        at = 2 * item * width + d
                        store(sums, at, load(sums, at) + precision)
                        store(sums, at + width, fma(precision, error, load(sums, at + width)))
        for c in range(num_classes):
            chosen = 0
            for item in touched[:num_touched]:
                if classes[item] == c:
                    for j in range(size):
                        chosen_xi[chosen, j] = xi[item, j]
                    for d in range(0, width, LANES):
                        at = 2 * item * width + d
                        store(chosen_precisions, chosen * width + d, load(sums, at))
                        store(chosen_residuals, chosen * width + d, load(sums, at + width))
                        store(sums, at, splat(0.0))
                        store(sums, at + width, splat(0.0))
                    chosen += 1
            if h > 0 and chosen == 0:
                continue
            work += chosen
            gram, log_det = grams[h] if h else base_grams[c], 0.0
            for v in range(vectors):
                own = base[c, v]
                for j in range(0, size, BLOCK):
                    zero = splat(0.0)
                    slope = _load_four(count_slope, (v * size + j) * LANES, LANES)
                    k = _add_scaled((zero, zero, zero, zero), splat(count), slope)
                    for item in range(chosen):
                        residual = load(chosen_residuals, item * width + v * LANES)
                        k = _add_scaled(k, residual, _splat_four(chosen_xi, item * size + j))
                    for r in range(BLOCK):
                        store(own, (size * size + j + r) * LANES, k[r])
                log_det += _factorise(
                    own, chosen_xi, chosen_precisions, v * LANES, chosen, factor, scaled
                )
                _add_gram(factor, gram)
            if h == 0:
                base_log_dets[c] = log_det
                continue
            log_dets[h] += log_det - base_log_dets[c]
            for i in range(len(gram)):
                for j in range(i + 1):
                    gram[i, j] -= base_grams[c, i, j]
    return log_dets, grams, work
