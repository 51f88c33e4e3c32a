"""Changing one frame's Gaussian with the transform integrated out, by rank-one updates.

The posterior is kept in two parts. For row d of a class's transform, `table[class, :, :, d]` holds
side by side the covariance given z, the response to z, and the mean; d is padded to whole vectors.
`shared` is the lower triangle of z's precision, with its linear term as one more row. Seeing a
frame, or forgetting it, is then the same update with a precision of either sign (Sherman-Morrison).
"""

import math

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.cholesky import BLOCK, load_four, splat_four
from kaldi_bayes.kernels.jit import inline, kernel
from kaldi_bayes.kernels.sequences import choose
from kaldi_bayes.kernels.simd import LANES, aligned_zeros, fma, load, splat, splat_at, store, total

Model = tuple[Floats, Floats, Ints, Floats]  # by Gaussian: xi, weighted precisions, class, constant
TrellisArrays = tuple[Ints, Ints, Ints, Ints, Floats, Floats]  # those of a `Trellis`, in order
Shares = tuple[Floats, Ints, Ints, Floats]  # cells' log-likelihoods; offsets, Gaussians, posteriors


@kernel
def _combine(xi: Floats, parts: Floats, out: Floats) -> None:
    """Set `out` to the sum of `xi[k] * parts[k]`."""
    size, whole = out.size, len(xi) - len(xi) % BLOCK
    for at in range(0, size, LANES):
        sums = splat(0.0)
        for k in range(whole, len(xi)):
            sums = fma(splat_at(xi, k), load(parts, k * size + at), sums)
        store(out, at, sums)
    for k in range(0, whole, BLOCK):
        w = splat_four(xi, k)
        for at in range(0, size, LANES):
            x = load_four(parts, k * size + at, size)
            sums = fma(w[0], x[0], fma(w[1], x[1], load(out, at)))
            store(out, at, fma(w[2], x[2], fma(w[3], x[3], sums)))


@kernel
def _project(table: Floats, xi: Floats, frame: Floats, rows: Floats, variances: Floats) -> None:
    """Find `xi' table` with the frame taken off its mean, and the variance of the adapted mean."""
    _combine(xi, table, rows)
    _combine(xi, rows, variances)
    for d in range(len(frame)):
        rows[-1, d] -= frame[d]


@kernel
def _add_to_shared(rest: Floats, gains: Floats, shared: Floats) -> None:
    dim = len(gains)
    for i in range(len(rest)):
        for j in range(i + 1):
            sums = splat(0.0)
            for d in range(0, dim, LANES):
                sums = fma(load(rest, i * dim + d) * load(gains, d), load(rest, j * dim + d), sums)
            shared[i, j] += total(sums)


@kernel
def _subtract_scaled(target: Floats, scales: Floats, rows: Floats) -> None:
    """Take `scales[d] * rows[j, d]` from `target[j, d]`."""
    for d in range(0, len(scales), LANES):
        scale = splat(0.0) - load(scales, d)
        for at in range(d, rows.size, len(scales)):
            store(target, at, fma(scale, load(rows, at), load(target, at)))


@kernel
def _integrate_z(shared: Floats) -> float:
    """Return minus twice the log of the integral over z, less a constant. Overwrites `shared`."""
    cost = 0.0
    for k in range(len(shared) - 1):
        cost += math.log(shared[k, k])
        for i in range(k + 1, len(shared)):
            ratio = shared[i, k] / shared[k, k]
            for j in range(k + 1, i + 1):
                shared[i, j] -= ratio * shared[j, k]
    return float(cost + shared[-1, -1])


@kernel
def _evidences(
    table: Floats, shared: Floats, model: Model, frame: Floats, gaussians: Ints, weight: float
) -> Floats:
    """Return eq. 3.13 over `weight`, less a constant, with the frame moved from the first Gaussian
    to each. The posterior itself stays: only its projections on these Gaussians forget the frame.
    """
    xi, precisions, classes, log_consts = model
    _, width, columns, dim = table.shape
    rows = aligned_zeros(columns * dim).reshape((columns, dim))
    removal, variances = aligned_zeros(dim), aligned_zeros(dim)
    cross, gains = aligned_zeros(dim), aligned_zeros(dim)
    first, without = gaussians[0], shared.copy()
    _project(table[classes[first]], xi[first], frame, rows, variances)
    present = rows.copy()
    for d in range(dim):
        removal[d] = -precisions[first, d] / max(1 - precisions[first, d] * variances[d], 1e-6)
    _add_to_shared(present[width:], removal, without)
    scores = np.empty(len(gaussians))
    for i, g in enumerate(gaussians):
        if i:
            _project(table[classes[g]], xi[g], frame, rows, variances)
        if classes[g] == classes[first]:
            _combine(xi[g], present, cross)
            for d in range(dim):
                gains[d] = removal[d] * cross[d]
                variances[d] -= gains[d] * cross[d]
            _subtract_scaled(rows[width:], gains, present[width:])
        cost = 0.0
        for start in range(0, dim, LANES):
            product = 1.0
            for d in range(start, start + LANES):
                spread = 1 + precisions[g, d] * max(variances[d], 0.0)
                gains[d], product = precisions[g, d] / spread, product * spread
            cost += math.log(product)
        bordered = without.copy()
        _add_to_shared(rows[width:], gains, bordered)
        scores[i] = log_consts[g] - (cost + _integrate_z(bordered)) / (2 * weight)
    return scores


@kernel
def _update(
    table: Floats, shared: Floats, model: Model, frame: Floats, g: int, sign: float
) -> None:
    """Add a frame of Gaussian g to the posterior or, with a sign of -1, take it out."""
    xi, precisions, classes, _ = model
    _, width, columns, dim = table.shape
    rows = aligned_zeros(columns * dim).reshape((columns, dim))
    variances, gains, scales = aligned_zeros(dim), aligned_zeros(dim), aligned_zeros(dim)
    _project(table[classes[g]], xi[g], frame, rows, variances)
    for d in range(dim):
        gains[d] = sign * precisions[g, d] / max(1 + sign * precisions[g, d] * variances[d], 1e-6)
    _add_to_shared(rows[width:], gains, shared)
    for k in range(width):
        for d in range(dim):
            scales[d] = gains[d] * rows[k, d]
        _subtract_scaled(table[classes[g], k], scales, rows)


@inline
def _step(graph: TrellisArrays, source: int, target: int) -> float:
    _, _, first_arc, sources, probabilities, _ = graph
    probability = 0.0
    for arc in range(first_arc[target], first_arc[target + 1]):
        probability += probabilities[arc] * (sources[arc] == source)
    return probability


@kernel
def _choices(
    graph: TrellisArrays, shares: Shares, nodes: Ints, present: int, t: int, tolerance: float
) -> tuple[Ints, Ints, Floats]:
    """Return the nodes, Gaussians and log-transitions open to frame t, the present one first.

    Those under `tolerance` times the best, by the scores in `shares`, are left out.
    """
    active, cell_at_0, exits = graph[0], graph[1], graph[5]
    loglikes, offsets, gaussians, posteriors = shares
    found, best = [(nodes[t], present, 0.0, np.inf)], -np.inf
    for node in range(active[t, 0], active[t, 1]):
        probability = _step(graph, nodes[t - 1], node) if t else 1.0 * (node == 0)
        probability *= _step(graph, node, nodes[t + 1]) if t + 1 < len(nodes) else exits[node]
        if probability > 0:
            cell, log = cell_at_0[node] + t, math.log(probability)
            for at in range(offsets[cell], offsets[cell + 1]):
                score = log + loglikes[cell] + math.log(posteriors[at])
                best = max(best, score)
                if node == nodes[t] and gaussians[at] == present:
                    found[0] = (node, present, log, np.inf)
                else:
                    found.append((node, gaussians[at], log, score))
    kept = [each for each in found if math.exp(each[3] - best) >= tolerance]
    open_nodes, logs = np.array([each[0] for each in kept]), np.array([each[2] for each in kept])
    return open_nodes, np.array([each[1] for each in kept]), logs


@kernel
def sweep(
    posterior: tuple[Floats, Floats],
    model: Model,
    graph: TrellisArrays,
    shares: Shares,
    features: Floats,
    sequence: Ints,
    uniforms: Floats,
    weight: float,
    tolerance: float,
) -> Floats:
    """Draw each frame's node and Gaussian in turn, or take the best where `uniforms` is negative.

    `sequence` is (2, frames) nodes and Gaussians. It changes in place, as does the posterior.
    Returns what each frame's change added to eq. 4.8.
    """
    (table, shared), gained = posterior, np.zeros(len(features))
    for t in range(len(features)):
        nodes, gaussians, logs = _choices(graph, shares, sequence[0], sequence[1, t], t, tolerance)
        if len(nodes) > 1:
            scores = _evidences(table, shared, model, features[t], gaussians, weight) + logs
            chosen = choose(np.exp(scores - scores.max()), 0, len(scores), uniforms[t])
            if chosen:
                _update(table, shared, model, features[t], gaussians[chosen], 1.0)
                _update(table, shared, model, features[t], gaussians[0], -1.0)
                sequence[0, t], sequence[1, t] = nodes[chosen], gaussians[chosen]
                gained[t] = scores[chosen] - scores[0]
    return gained
