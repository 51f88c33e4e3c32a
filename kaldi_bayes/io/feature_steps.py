"""The steps of Kaldi's feature pipeline, each with the options of the program that does it."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError

_VARIANCE_FLOOR = 1e-20
_MAX_CONTEXT = 50  # frames on each side. Real systems have under 10.


@dataclass(frozen=True)
class Cmvn:
    """`apply-cmvn`."""

    norm_means: bool = True
    norm_vars: bool = False
    skip_dims: tuple[int, ...] = ()
    reverse: bool = False

    def __post_init__(self) -> None:
        if self.norm_vars and not self.norm_means:
            raise InputError("--norm-vars=true needs --norm-means=true")

    def apply(self, feats: Floats, stats: Floats | None) -> Floats:
        """Normalise (frames, dim) features with (2, dim + 1) statistics."""
        if not self.norm_means:
            return feats
        dim = feats.shape[1]
        shapes = [(2, dim + 1)] if self.norm_vars else [(2, dim + 1), (1, dim + 1)]
        if stats is None or stats.shape not in shapes:
            raise InputError(
                f"{dim}-dimensional features need CMVN statistics of shape {shapes[0]}, not "
                f"{getattr(stats, 'shape', None)}. Are they from other features?"
            )
        if not all(0 <= index < dim for index in self.skip_dims):
            raise InputError(f"--skip-dims is out of range for {dim}-dimensional features")
        if not np.isfinite(stats).all() or stats[0, dim] < 1:
            raise UtteranceError("the speaker's CMVN statistics are empty or not finite")
        moments = stats[:, :dim].astype(np.float64) / float(stats[0, dim])
        mean, deviation = moments[0], np.ones(dim)
        if self.norm_vars:
            deviation = np.sqrt(np.maximum(moments[1] - mean**2, _VARIANCE_FLOOR))
        mean[list(self.skip_dims)], deviation[list(self.skip_dims)] = 0, 1
        result = feats * deviation + mean if self.reverse else (feats - mean) / deviation
        return np.asarray(result, np.float32)


def cmvn_stats(feats: Floats) -> Floats:
    """Do `compute-cmvn-stats`."""
    sums = feats.sum(0, np.float64), np.square(feats, dtype=np.float64).sum(0)
    return np.column_stack([np.stack(sums), [len(feats), 0]])


def windows(feats: Floats, left: int, right: int) -> Floats:
    """Return (frames, left + 1 + right, dim) neighbours, with the end frames repeated."""
    frames = np.arange(len(feats))[:, None] + np.arange(-left, right + 1)
    return feats.take(frames, axis=0, mode="clip")


@dataclass(frozen=True)
class Deltas:
    """`add-deltas`."""

    delta_order: int = 2
    delta_window: int = 2
    truncate: int = 0

    def __post_init__(self) -> None:
        reach = self.delta_order * self.delta_window
        fits = 1 <= self.delta_window <= _MAX_CONTEXT and 0 <= reach <= _MAX_CONTEXT
        if not fits or self.truncate < 0:
            raise InputError("--delta-order, --delta-window or --truncate is out of range")

    def apply(self, feats: Floats) -> Floats:
        """Return (frames, dim * (order + 1)): the features, then each order of regression."""
        if self.truncate > feats.shape[1]:
            raise InputError(f"--truncate={self.truncate} exceeds the dimension, {feats.shape[1]}")
        slope = np.arange(-self.delta_window, self.delta_window + 1.0)
        reach = self.delta_order * self.delta_window
        filters = np.zeros((self.delta_order + 1, 2 * reach + 1))
        filters[0, reach] = 1
        for order in range(self.delta_order):
            filters[order + 1] = np.convolve(filters[order], slope / (slope @ slope), "same")
        spliced = windows(feats[:, : self.truncate or None], reach, reach)
        return (filters.astype(np.float32) @ spliced).reshape(len(feats), -1)


@dataclass(frozen=True)
class Splice:
    """`splice-feats`."""

    left_context: int = 4
    right_context: int = 4

    def __post_init__(self) -> None:
        if not all(0 <= size <= _MAX_CONTEXT for size in (self.left_context, self.right_context)):
            raise InputError("--left-context or --right-context is out of range")

    def apply(self, feats: Floats) -> Floats:
        """Return (frames, dim * (left + 1 + right)), earliest frame first."""
        return windows(feats, self.left_context, self.right_context).reshape(len(feats), -1)


def apply_transform(feats: Floats, matrix: Floats) -> Floats:
    """Do `transform-feats`: `matrix` is (out, dim), or (out, dim + 1) with the bias last."""
    dim = feats.shape[1]
    if matrix.ndim != 2 or matrix.shape[1] not in (dim, dim + 1):
        raise InputError(
            f"a transform of shape {matrix.shape} does not fit {dim}-dimensional features"
        )
    matrix = matrix.astype(np.float32, copy=False)
    result = feats.astype(np.float32, copy=False) @ matrix[:, :dim].T
    if matrix.shape[1] > dim:
        result += matrix[:, dim]
    return result
