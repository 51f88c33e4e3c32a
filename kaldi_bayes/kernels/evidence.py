"""How the evidence changes from one hypothesis to another, for a whole N-best list in one call.

Each lane of a vector is one row of the transform.
"""

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.cholesky import (
    BLOCK,
    add_gram,
    add_scaled,
    factorise,
    load_four,
    splat_four,
)
from kaldi_bayes.kernels.jit import kernel
from kaldi_bayes.kernels.simd import LANES, aligned_zeros, fma, load, splat, store, total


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
    factor = aligned_zeros(rows * size * LANES).reshape((rows, size, LANES))
    scaled = aligned_zeros(num_items * BLOCK * LANES).reshape((num_items, BLOCK, LANES))
    sums = aligned_zeros(num_items * 2 * width)
    chosen_xi = np.empty((num_items, size), np.float32)
    chosen_precisions = aligned_zeros(num_items * width).reshape((num_items, width))
    chosen_residuals = aligned_zeros(num_items * width).reshape((num_items, width))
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
                    slope = load_four(count_slope, (v * size + j) * LANES, LANES)
                    k = add_scaled((zero, zero, zero, zero), splat(count), slope)
                    for item in range(chosen):
                        residual = load(chosen_residuals, item * width + v * LANES)
                        k = add_scaled(k, residual, splat_four(chosen_xi, item * size + j))
                    for r in range(BLOCK):
                        store(own, (size * size + j + r) * LANES, k[r])
                log_det += factorise(
                    own, chosen_xi, chosen_precisions, v * LANES, chosen, factor, scaled
                )
                add_gram(factor, gram)
            if h == 0:
                base_log_dets[c] = log_det
                continue
            log_dets[h] += log_det - base_log_dets[c]
            for i in range(len(gram)):
                for j in range(i + 1):
                    gram[i, j] -= base_grams[c, i, j]
    return log_dets, grams, work
