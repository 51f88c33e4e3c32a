"""Linear algebra on stacks of small symmetric matrices, one for each row of a transform."""

import functools

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.kernels.cholesky import invert_all


def identity_transform(num_classes: int, dim: int) -> Floats:
    """Return (classes, dim, dim + 1) transforms that change nothing."""
    return np.tile(np.eye(dim, dim + 1), (num_classes, 1, 1))


def extend(vectors: Floats) -> Floats:
    """Append a 1 to each row: the xi of Yu and Gales, eq. 33."""
    return np.concatenate([vectors, np.ones((len(vectors), 1), vectors.dtype)], axis=1)


def matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each matrix of a stack by its own vector, in the matrices' precision."""
    return (matrices @ vectors[..., None].astype(matrices.dtype, copy=False))[..., 0]


def invert(matrices: Floats) -> tuple[Floats, float]:
    """Return the inverses of positive definite matrices, and the sum of their log-determinants."""
    size = matrices.shape[-1]
    if matrices.dtype == np.float32:
        inverses, log_det = invert_all(np.ascontiguousarray(matrices).reshape(-1, size, size))
        return inverses.reshape(matrices.shape), log_det
    from scipy.linalg import lapack  # It takes 0.2 s to import, and float32 work does without.

    factors = np.array(matrices, np.float64, order="C").reshape(-1, size, size)
    for factor in factors:  # LAPACK works in place on the transpose, which is in Fortran order.
        _, failed = lapack.dpotrf(factor.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("a precision matrix is not positive definite")
        lapack.dtrtri(factor.T, overwrite_c=True)
    log_det = -2 * float(np.log(np.diagonal(factors, axis1=1, axis2=2)).sum())
    return (factors.swapaxes(1, 2) @ factors).reshape(matrices.shape), log_det


def root(matrix: Floats) -> Floats:
    """Return the symmetric square root of the nearest matrix that has one."""
    values, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.sqrt(np.maximum(values, 0)) @ axes.T)


def mapping_between(covariance: Floats, wanted: Floats) -> Floats:
    """Return the symmetric matrix that gives vectors another covariance, and moves them least."""
    inverse = np.linalg.inv(own := root(covariance))
    return np.asarray(inverse @ root(own @ wanted @ own) @ inverse)


@functools.cache
def _packing(size: int) -> tuple[Ints, Ints]:
    """Return where the lower triangle lies in a flat matrix, and each entry's packed position."""
    rows, columns = np.tril_indices(size)
    positions = np.empty((size, size), np.intp)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return rows * size + columns, positions


def pack(matrices: Floats) -> Floats:
    """Return the lower triangle of each symmetric matrix, row by row."""
    size = matrices.shape[-1]
    return np.take(matrices.reshape(*matrices.shape[:-2], -1), _packing(size)[0], axis=-1)


def unpack(triangles: Floats) -> Floats:
    """Undo `pack`."""
    size = int(np.sqrt(2 * triangles.shape[-1]))
    return np.take(triangles, _packing(size)[1], axis=-1)
