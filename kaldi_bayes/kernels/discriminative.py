"""Sums and products for adaptive and discriminative training."""

import math

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.jit import inline, kernel


@kernel
def accuracy_through(
    src: Ints, dst: Ints, posteriors: Floats, accuracy: Floats, num_states: int
) -> Floats:
    """Return the mean accuracy of the paths through each arc of a sorted lattice."""
    mass = np.full(num_states, 1e-300)
    for arc in range(len(src)):
        mass[dst[arc]] += posteriors[arc]
    mass[0] = 1.0
    before, after = np.zeros(num_states), np.zeros(num_states)
    for arc in range(len(src)):
        before[dst[arc]] += posteriors[arc] / mass[dst[arc]] * (before[src[arc]] + accuracy[arc])
    through = np.empty(len(src))
    for arc in range(len(src) - 1, -1, -1):
        onward = accuracy[arc] + after[dst[arc]]
        after[src[arc]] += posteriors[arc] / mass[src[arc]] * onward
        through[arc] = before[src[arc]] + onward
    return through


@kernel
def add_moments(
    gaussians: Ints,
    frames: Ints,
    weights: Floats,
    features: Floats,
    counts: Floats,
    firsts: Floats,
    seconds: Floats,
) -> None:
    """Add each (Gaussian, frame) pair's weight, weighted features and weighted squares."""
    for i in range(len(gaussians)):
        weight, x = weights[i], features[frames[i]]
        first, second = firsts[gaussians[i]], seconds[gaussians[i]]
        counts[gaussians[i]] += weight
        for d in range(len(x)):
            first[d] += weight * x[d]
            second[d] += weight * x[d] * x[d]


@kernel
def shift_means(means: Floats, classes: Ints, changes: Floats) -> Floats:
    """Return `mean + xi @ changes[class]`, for float32 (classes, dim + 1, dim) changes."""
    dim = means.shape[1]
    out, shift = np.empty_like(means), np.empty(dim, np.float32)
    for m in range(len(means)):
        change = changes[classes[m]]
        for d in range(dim):
            shift[d] = change[dim, d]
        for j in range(dim):
            x, row = np.float32(means[m, j]), change[j]
            for d in range(dim):
                shift[d] += x * row[d]
        for d in range(dim):
            out[m, d] = means[m, d] + shift[d]
    return out


@inline
def _width(gamma: float) -> float:
    """The f of Raut and Gales, eq. 10. Its second branch is its first, at 1/6."""
    low = min(gamma, 1 / 6)
    log = -math.log(low)
    return gamma - low + 1 / (4 * log) + (low - 1) ** 2 / log**2


@kernel
def reverse_jensen_terms(
    gaussians: Ints,
    frames: Ints,
    weights: Floats,
    features: Floats,
    means: Floats,
    inv_vars: Floats,
) -> Floats:
    """Return what each (Gaussian, frame) pair adds to D_m (Raut and Gales, eq. 9)."""
    terms = np.zeros(len(gaussians))
    for i in range(len(gaussians)):
        gamma, x = weights[i], features[frames[i]]
        if gamma < 1e-300:
            continue
        mean, inv_var = means[gaussians[i]], inv_vars[gaussians[i]]
        xx = xm = mm = 0.0
        for d in range(len(x)):
            xx += x[d] * inv_var[d] * x[d]
            xm += x[d] * inv_var[d] * mean[d]
            mm += mean[d] * inv_var[d] * mean[d]
        distance = xx - 2 * xm + mm
        spread = xx - xm * xm / (1 + mm)  # o' inv(mu mu' + Sigma) o, by Sherman and Morrison
        terms[i] = gamma * max(spread, 1.0)
        terms[i] += 4 * _width(gamma / 2) * (distance + (distance - 1) ** 2)
    return terms
