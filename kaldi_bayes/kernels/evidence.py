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
    """Return each (frame, Gaussian) pair's squared Mahalanobis distance. Rows are whole vectors."""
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
def nearest_first(distances: Floats) -> Ints:
    """Return a tour that starts at 0 and always moves to the nearest point that is left."""
    tour = np.arange(len(distances))
    for i in range(1, len(tour)):
        best = i
        for j in range(i + 1, len(tour)):
            if distances[tour[i - 1], tour[j]] < distances[tour[i - 1], tour[best]]:
                best = j
        tour[i], tour[best] = tour[best], tour[i]
    return tour


@kernel
def evidence_changes(
    tour: Ints,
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
) -> tuple[Floats, Floats, int, int]:
    """Carry hypothesis 0's posterior along `tour`, adding each one's difference from the last.

    `occupancy` is each hypothesis's offsets, cells and weights. `pairs` is each cell's offsets,
    then the frame, Gaussian, item and weight of each of its pairs. A pair adds `inv_vars` to its
    item's precisions and `inv_vars * (observed - predicted)` to its residuals. A cell is left alone
    while what has been added for it is within `tolerance` of its occupancy.

    `base`, which is overwritten, is (classes, vectors, size + extra, size, 16): each row's
    precision, zeros for k, then the transposed coupling to z. Each unit of count adds `count_slope`
    (vectors, size, 16) to k.

    Returns each hypothesis's log-determinant of the precisions and lower triangle of
    `[k coupling]' inv(precision) [k coupling]`; then, as measures of the work, how many items were
    added and how many classes factorised.
    """
    offsets, cells, weights = occupancy
    pair_offsets, pair_frame, pair_gaussian, pair_item, pair_weight = pairs
    num_classes, vectors, rows, size = base.shape[0], base.shape[1], base.shape[2], base.shape[3]
    n, width, num_items, extra = len(tour), vectors * LANES, len(xi), rows - size
    factor = aligned_zeros(rows * size * LANES).reshape((rows, size, LANES))
    scaled = aligned_zeros(num_items * BLOCK * LANES).reshape((num_items, BLOCK, LANES))
    sums = aligned_zeros(num_items * 2 * width)
    chosen_xi = np.empty((num_items, size), np.float32)
    chosen_precisions = aligned_zeros(num_items * width).reshape((num_items, width))
    chosen_residuals = aligned_zeros(num_items * width).reshape((num_items, width))
    touched, last_seen = np.empty(num_items, np.int64), np.zeros(num_items, np.int64)
    owed = np.zeros(len(pair_offsets) - 1)  # each cell's occupancy, less what has been added
    log_dets, grams = np.zeros(n), np.zeros((n, extra, extra))
    class_log_dets, class_grams = np.zeros(num_classes), np.zeros((num_classes, extra, extra))
    items_added = factorised = 0
    for step in range(n):
        h, last = tour[step], tour[max(step - 1, 0)]
        for i in range(offsets[last], offsets[last + 1]):
            owed[cells[i]] -= weights[i]
        for i in range(offsets[h], offsets[h + 1]):
            owed[cells[i]] += weights[i]
        num_touched, count = 0, 0.0
        for source in (last, h):
            for i in range(offsets[source], offsets[source + 1]):
                cell = cells[i]
                if step == 0 or abs(owed[cell]) <= tolerance:
                    continue
                for pair in range(pair_offsets[cell], pair_offsets[cell + 1]):
                    item, weight = pair_item[pair], owed[cell] * pair_weight[pair]
                    count += weight
                    if last_seen[item] != step:
                        last_seen[item], touched[num_touched] = step, item
                        num_touched += 1
                    t, m = pair_frame[pair] * width, pair_gaussian[pair] * width
                    for d in range(0, width, LANES):
                        precision = splat(weight) * load(inv_vars, m + d)
                        error = load(observed, t + d) - load(predicted, m + d)
                        at = 2 * item * width + d
                        store(sums, at, load(sums, at) + precision)
                        store(sums, at + width, fma(precision, error, load(sums, at + width)))
                owed[cell] = 0.0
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
            if step == 0 or chosen:
                items_added, factorised = items_added + chosen, factorised + 1
                class_log_dets[c] = class_grams[c] = 0.0
                for v in range(vectors):
                    own = base[c, v]
                    for j in range(0, size, BLOCK):
                        at = (size * size + j) * LANES
                        slope = load_four(count_slope, (v * size + j) * LANES, LANES)
                        k = add_scaled(load_four(own, at, LANES), splat(count), slope)
                        for item in range(chosen):
                            residual = load(chosen_residuals, item * width + v * LANES)
                            k = add_scaled(k, residual, splat_four(chosen_xi, item * size + j))
                        for r in range(BLOCK):
                            store(own, at + r * LANES, k[r])
                    class_log_dets[c] += factorise(
                        own, chosen_xi, chosen_precisions, v * LANES, chosen, factor, scaled
                    )
                    add_gram(factor, class_grams[c])
            log_dets[h] += class_log_dets[c]
            for i in range(extra):
                for j in range(i + 1):
                    grams[h, i, j] += class_grams[c, i, j]
    return log_dets, grams, items_added, factorised
