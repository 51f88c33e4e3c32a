"""Between standard normal noise and a transform, by the Cholesky factors of its rows' precisions.

`factors` is (blocks, rows, size, 16), as `cholesky.factorise` leaves each block of 16 rows of the
transform. The rows past the square, weighted by `weights`, sum to `L' mean`.
"""

from kaldi_bayes.arrays import Floats
from kaldi_bayes.kernels.cholesky import BLOCK, add_scaled, load_four
from kaldi_bayes.kernels.jit import inline, kernel
from kaldi_bayes.kernels.simd import LANES, fma, load, splat, splat_at, store


@inline
def _add_centre(factor: Floats, weights: Floats, vector: Floats) -> None:
    step = factor.shape[1] * LANES
    for at in range(0, step, BLOCK * LANES):
        sums = load_four(vector, at, LANES)
        for r in range(len(weights)):
            row = load_four(factor, (factor.shape[1] + r) * step + at, LANES)
            sums = add_scaled(sums, splat_at(weights, r), row)
        for i in range(BLOCK):
            store(vector, at + i * LANES, sums[i])


@kernel
def colour(factors: Floats, weights: Floats, vectors: Floats) -> None:
    """Turn (blocks, size, 16) noise n into `mean + inv(L') n`, in place."""
    size = factors.shape[2]
    for block in range(len(factors)):
        factor, vector = factors[block], vectors[block]
        _add_centre(factor, weights, vector)
        for i in range(size - 1, -1, -1):
            row = i * size * LANES
            value = load(vector, i * LANES) * load(factor, row + i * LANES)
            store(vector, i * LANES, value)
            value = splat(0.0) - value
            for at in range(0, i * LANES, LANES):
                store(vector, at, fma(value, load(factor, row + at), load(vector, at)))


@kernel
def whiten(factors: Floats, weights: Floats, vectors: Floats) -> None:
    """Undo `colour`, in place."""
    size, opposite = factors.shape[2], -weights
    for block in range(len(factors)):
        factor, vector = factors[block], vectors[block]
        for i in range(size):
            row, value = i * size * LANES, load(vector, i * LANES)
            for at in range(0, i * LANES, LANES):
                store(vector, at, fma(value, load(factor, row + at), load(vector, at)))
            store(vector, i * LANES, value / load(factor, row + i * LANES))
        _add_centre(factor, opposite, vector)
