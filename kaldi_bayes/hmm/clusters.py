"""Group vectors, such as the means of a model's Gaussians, by k-means."""

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.likelihoods import scatter_rows


def sums(owners: Ints, rows: Floats, weights: Floats | None = None, size: int = 0) -> Floats:
    """Return each owner's weighted sum of rows, in their type."""
    weights = np.ones(len(rows), rows.dtype) if weights is None else weights.astype(rows.dtype)
    out = np.zeros((size or int(owners.max()) + 1, rows.shape[1]), rows.dtype)
    return scatter_rows(owners, np.arange(len(rows)), weights, np.ascontiguousarray(rows), out)


def averages(owners: Ints, rows: Floats) -> Floats:
    """Return each owner's mean row. Every owner has some."""
    return np.asarray(sums(owners, rows) / np.bincount(owners)[:, None], rows.dtype)


def distances(a: Floats, b: Floats) -> Floats:
    """Return the squared distance from each row of `a` to each row of `b`."""
    ones = np.ones(len(a), a.dtype)
    squares: Floats = np.column_stack([a, ones]) @ np.column_stack([-2 * b, (b * b).sum(1)]).T
    squares += (a * a).sum(1)[:, None]
    return squares


def k_means(places: Floats, most: int, steps: int) -> tuple[Ints, Floats]:
    """Return each place's cluster, and the clusters' centres. They start evenly along the list."""
    centres = places[np.unique(np.linspace(0, len(places) - 1, most).astype(int))]
    for _ in range(steps):
        nearest = ragged.distinct(distances(places, centres).argmin(1))[1]
        centres = averages(nearest, places)
    return nearest, centres
