"""Packed outer products, the right-hand factor of the matrix product that gives every row's G."""

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.kernels.jit import kernel


@kernel
def outer_products(vectors: Floats) -> Floats:
    """Return the lower triangle of each row's outer product with itself, row by row."""
    n, size = vectors.shape
    out = np.empty((n, size * (size + 1) // 2), vectors.dtype)
    for row in range(n):
        vector, at = vectors[row], 0
        for i in range(size):
            value, target = vector[i], out[row, at : at + i + 1]
            for j in range(i + 1):
                target[j] = value * vector[j]
            at += i + 1
    return out
