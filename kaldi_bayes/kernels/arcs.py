"""Gradients on a lattice's arcs, and sweeps that sum them along its paths.

States and arcs are in the order of `kernels/lattice.py`. Every vector is float32, and its length
is a multiple of 16.
"""

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import kernel
from kaldi_bayes.kernels.simd import LANES, aligned_zeros, fma, load, splat, splat_at, store, total


@kernel
def weighted_errors(
    pairs: tuple[Ints, Ints, Floats], targets: Ints, tables: tuple[Floats, Floats, Floats]
) -> Floats:
    """Return the sums `out[target] += weight * (observed[frame] - predicted[row]) * inv_vars[row]`.

    `pairs` has the frames, rows and weights, and `targets` is sorted.
    """
    frames, rows, weights = pairs
    observed, predicted, inv_vars = tables
    width, count = observed.shape[1], targets[-1] + 1
    out = aligned_zeros(count * width + LANES)  # `arc_gradients` may load past the last row.
    for pair in range(len(frames)):
        frame, row, target = frames[pair] * width, rows[pair] * width, targets[pair] * width
        weight = splat(np.float32(weights[pair]))
        for i in range(0, width, LANES):
            error = (load(observed, frame + i) - load(predicted, row + i)) * weight
            store(out, target + i, fma(error, load(inv_vars, row + i), load(out, target + i)))
    return out[: count * width].reshape(count, width)


@kernel
def arc_gradients(
    arcs: tuple[Ints, Ints],
    terms: tuple[Ints, Ints, Floats],
    xi: Floats,
    first_row: int,
    out: Floats,
) -> None:
    """Set `out[arc, r]` to the sum of `errors[term, first_row + r] * xi[item]` over an arc's terms.

    `arcs` has offsets into cells. `terms` has each cell's first term, and each term's item and
    errors; an item of -1 is left out. `out` has 4, 8, 12 or 16 rows.
    """
    offsets, cells = arcs
    first_term, items, errors = terms
    rows, width = out.shape[1], out.shape[2]
    slot_of, seen_on = np.zeros(len(xi), np.int64), np.full(len(xi), -1)
    starts, sums = np.empty(len(xi), np.int64), aligned_zeros(len(xi) * LANES)
    for arc in range(len(offsets) - 1):
        slots = 0
        for cell in cells[offsets[arc] : offsets[arc + 1]]:  # First add up each item's errors.
            for term in range(first_term[cell], first_term[cell + 1]):
                item = items[term]
                if item < 0:
                    continue
                error = load(errors, term * errors.shape[1] + first_row)
                if seen_on[item] == arc:
                    error = error + load(sums, slot_of[item])
                else:
                    seen_on[item], slot_of[item], starts[slots] = arc, slots * LANES, item * width
                    slots += 1
                store(sums, slot_of[item], error)
        for row in range(0, rows, 4):
            for column in range(0, width, LANES):
                a = b = c = d = splat(0.0)
                for slot in range(slots):
                    x, at = load(xi, starts[slot] + column), slot * LANES + row
                    a, b = fma(x, splat_at(sums, at), a), fma(x, splat_at(sums, at + 1), b)
                    c, d = fma(x, splat_at(sums, at + 2), c), fma(x, splat_at(sums, at + 3), d)
                at = (arc * rows + row) * width + column
                store(out, at, a)
                store(out, at + width, b)
                store(out, at + 2 * width, c)
                store(out, at + 3 * width, d)


@kernel
def to_detours(
    src: Ints, dst: Ints, leaving: Floats, counts: Floats, shared: Floats, vectors: Floats
) -> Floats:
    """Replace each arc's vector by what taking the arc adds to a path's expected sum of them.

    An arc is taken from its source with the probability `leaving`, and has `counts` times `shared`
    besides its own vector. Return the expected sum over a whole path.
    """
    size = len(shared)
    ahead = aligned_zeros((dst.max() + 1) * size)  # the expected sum from each state on
    stop = len(src)
    while stop:
        state, start = src[stop - 1] * size, stop - 1
        while start and src[start - 1] == src[stop - 1]:
            start -= 1
        for arc in range(start, stop):
            share, count = splat(np.float32(leaving[arc])), splat(np.float32(counts[arc]))
            own, onward = arc * size, dst[arc] * size
            for i in range(0, size, LANES):
                value = fma(count, load(shared, i), load(vectors, own + i))
                value = value + load(ahead, onward + i)
                store(vectors, own + i, value)
                store(ahead, state + i, fma(share, value, load(ahead, state + i)))
        for own in range(start * size, stop * size, size):
            for i in range(0, size, LANES):
                store(vectors, own + i, load(vectors, own + i) - load(ahead, state + i))
        stop = start
    return ahead[:size].copy()


@kernel
def detour_gains(
    src: Ints, dst: Ints, entering: Floats, detours: Floats, steps: Floats, start: Floats
) -> Floats:
    """Return `step . (detour / 2 + earlier)` for each arc.

    `earlier` is `start` plus the expected sum of the detours before the arc. A path came into a
    state by an arc with the probability `entering`.
    """
    size = len(start)
    behind = aligned_zeros((dst.max() + 1) * size)
    gains = np.empty(len(src))
    for arc in range(len(src)):
        own, before, after = arc * size, src[arc] * size, dst[arc] * size
        share, gain = splat(np.float32(entering[arc])), splat(0.0)
        for i in range(0, size, LANES):
            detour, earlier = load(detours, own + i), load(behind, before + i)
            gain = fma(
                load(steps, own + i), fma(detour, splat(0.5), earlier + load(start, i)), gain
            )
            store(behind, after + i, fma(share, earlier + detour, load(behind, after + i)))
        gains[arc] = total(gain)
    return gains
