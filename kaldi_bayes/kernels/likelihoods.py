"""Likelihoods of diagonal Gaussian mixtures, for a tile of 16 frames and one pdf at a time."""

import math

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel
from kaldi_bayes.kernels.simd import (
    LANES,
    Vector,
    aligned_zeros,
    exp,
    fma,
    load,
    maximum,
    prefetch,
    rough_exp,
    rough_log,
    splat,
    splat_at,
    store,
)

Table = tuple[Ints, Floats, Floats, Floats]  # See `hmm.gaussians.Whitened`.
# Two streams, each with its weight and its (dim, frames + 16) features. The second may weigh 0.
Streams = tuple[tuple[float, Floats, Table], tuple[float, Floats, Table]]


@inline
def _add_square(x: Vector, scales: Floats, shifts: Floats, at: int, distance: Vector) -> Vector:
    whitened = fma(x, splat_at(scales, at), splat_at(shifts, at))
    return fma(whitened, whitened, distance)


@inline
def _score_rows(
    blocks: Floats, block: int, table: Table, pdf: int, out: Floats, start: int
) -> Vector:
    """Fill `out` from the row `start` on with the scores of a pdf's Gaussians. Return the best."""
    offsets, scales, shifts, log_consts = table
    first, stop = offsets[pdf], start + offsets[pdf + 1] - offsets[pdf]
    dim = blocks.shape[1]
    features, to_gaussian = block * dim * LANES, first - start
    peak = splat(-np.inf)
    for a in range(start, stop, 4):  # Four sums at once hide the latency of each.
        b, c, d = min(a + 1, stop - 1), min(a + 2, stop - 1), min(a + 3, stop - 1)
        sum_a = sum_b = sum_c = sum_d = splat(0.0)
        for i in range(dim):
            x = load(blocks, features + i * LANES)
            sum_a = _add_square(x, scales, shifts, (a + to_gaussian) * dim + i, sum_a)
            sum_b = _add_square(x, scales, shifts, (b + to_gaussian) * dim + i, sum_b)
            sum_c = _add_square(x, scales, shifts, (c + to_gaussian) * dim + i, sum_c)
            sum_d = _add_square(x, scales, shifts, (d + to_gaussian) * dim + i, sum_d)
        for row, distance in ((a, sum_a), (b, sum_b), (c, sum_c), (d, sum_d)):
            score = splat_at(log_consts, row + to_gaussian) - distance
            store(out, row * LANES, score)
            peak = maximum(peak, score)
    return peak


@inline
def score_tile(
    blocks: Floats,
    block: int,
    table: Table,
    pdf: int,
    posteriors: Floats,
    start: int,
    loglikes: Floats,
    tile: int,
) -> None:
    """Fill `loglikes[tile]`, and `posteriors` from the row `start` on."""
    stop = start + table[0][pdf + 1] - table[0][pdf]
    peak = _score_rows(blocks, block, table, pdf, posteriors, start)
    mass = splat(0.0)
    for row in range(start, stop):
        share = exp(load(posteriors, row * LANES) - peak)
        store(posteriors, row * LANES, share)
        mass = mass + share
    inverse = splat(1.0) / mass
    for row in range(start, stop):
        store(posteriors, row * LANES, load(posteriors, row * LANES) * inverse)
    store(loglikes, tile * LANES, mass)
    for lane in range(LANES):
        loglikes[tile, lane] = math.log(loglikes[tile, lane])
    store(loglikes, tile * LANES, load(loglikes, tile * LANES) + peak)


@kernel
def score_tiles(
    blocks: Floats, table: Table, tile_block: Ints, tile_pdf: Ints, tile_rows: Ints
) -> tuple[Floats, Floats]:
    """Return (tiles, 16) log-likelihoods and (rows, 16) Gaussian posteriors.

    `blocks` is (blocks, dim, 16) features. Tile i's Gaussians have the rows from `tile_rows[i]` on.
    """
    loglikes = np.empty((len(tile_block), LANES), np.float32)
    posteriors = np.empty((tile_rows[-1], LANES), np.float32)
    for i in range(len(tile_block)):
        score_tile(blocks, tile_block[i], table, tile_pdf[i], posteriors, tile_rows[i], loglikes, i)
    return loglikes, posteriors


@kernel
def score_ahead(streams: Streams, pdfs: Ints, frame: int, ring: Floats) -> None:
    """Score some pdfs for 16 frames from `frame` on. Frame f has the row `f % 16` of the `ring`.

    The mixtures' sums use a rough exponential, which is within 0.06 nats.
    """
    sums, most = np.zeros((len(pdfs), LANES), np.float32), 0
    for weight, features, table in streams:
        if weight == 0:
            continue
        dim, (offsets, scales, shifts, _) = len(features), table
        block = aligned_zeros(dim * LANES).reshape(1, dim, LANES)
        for i in range(dim):
            store(block, i * LANES, load(features, i * features.shape[1] + frame))
        for pdf in pdfs:
            most = max(most, offsets[pdf + 1] - offsets[pdf])
        scores = aligned_zeros(most * LANES)
        for i in range(len(pdfs)):
            following = pdfs[min(i + 1, len(pdfs) - 1)]
            for at in range(offsets[following] * dim, offsets[following + 1] * dim, LANES):
                prefetch(scales, at)
                prefetch(shifts, at)
            size, mass = offsets[pdfs[i] + 1] - offsets[pdfs[i]], splat(0.0)
            peak = _score_rows(block, 0, table, pdfs[i], scores, 0)
            for row in range(size):
                mass = mass + rough_exp(load(scores, row * LANES) - peak)
            share = splat(np.float32(weight))
            store(sums, i * LANES, fma(peak + rough_log(mass), share, load(sums, i * LANES)))
    for lane in range(LANES):
        row = ring[(frame + lane) % LANES]
        for i in range(len(pdfs)):
            row[pdfs[i]] = sums[i, lane]


@kernel
def prune_posteriors(
    posteriors: Floats, tile_first: Ints, tile_rows: Ints, cells: Ints, threshold: float
) -> tuple[Ints, Ints, Floats]:
    """Return offsets, Gaussians and posteriors for each of `cells` (tile * 16 + lane).

    Posteriors under `threshold` times the cell's largest are dropped, and the rest sum to 1.
    """
    room = 0
    for cell in cells:
        room += tile_rows[cell // LANES + 1] - tile_rows[cell // LANES]
    offsets = np.zeros(len(cells) + 1, np.int64)
    gaussians = np.empty(room, np.int64)
    weights = np.empty(room)
    used = 0
    for i in range(len(cells)):
        tile, lane = divmod(cells[i], LANES)
        largest = mass = 0.0
        for row in range(tile_rows[tile], tile_rows[tile + 1]):
            largest = max(largest, posteriors[row, lane])
        for row in range(tile_rows[tile], tile_rows[tile + 1]):
            gaussians[used] = tile_first[tile] + row - tile_rows[tile]
            weights[used] = posteriors[row, lane]
            keep = weights[used] >= threshold * largest
            mass += weights[used] * keep
            used += keep
        for j in range(offsets[i], used):
            weights[j] /= mass
        offsets[i + 1] = used
    return offsets, gaussians[:used], weights[:used]


@kernel
def scatter_rows(
    targets: Ints, sources: Ints, weights: Floats, rows: Floats, out: Floats
) -> Floats:
    """Return `out` after each `out[targets[i]] += weights[i] * rows[sources[i]]`."""
    for i in range(len(targets)):
        target, source, weight = out[targets[i]], rows[sources[i]], weights[i]
        for d in range(len(source)):
            target[d] += weight * source[d]
    return out
