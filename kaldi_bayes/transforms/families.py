"""The two families of transform: of the means (MLLR), and of the features (fMLLR)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import Cells, CellScores, Occupancies
from kaldi_bayes.hmm.gaussians import Gaussians, Whitened
from kaldi_bayes.kernels.products import outer_products
from kaldi_bayes.transforms.algebra import extend, pack
from kaldi_bayes.transforms.statistics import Regression

_CHUNK = 512


@dataclass(frozen=True)
class Errors:
    """The errors of some (frame, Gaussian) pairs under one transform, and what they regress on.

    A pair's error is `observed[frame] - predicted[row]`, signed so that raising a row of the
    transform by x lowers it by `x'xi`, for the xi of the pair's item.
    """

    observed: Floats  # (frames, dim)
    predicted: Floats  # (used, dim)
    used: Ints  # the Gaussian of each row of `predicted`
    rows: Ints  # (pairs,) into `predicted`
    items: Ints  # (pairs,) into `xi`
    xi: Floats  # (items, dim + 1)
    classes: Ints  # (items,)


class Family(Protocol):
    """How a (classes, dim, dim + 1) transform acts on a model."""

    constrained: ClassVar[bool]

    @property
    def gaussians(self) -> Gaussians:
        """The unadapted Gaussians."""

    @property
    def num_classes(self) -> int:
        """The number of regression classes."""

    def score(
        self, cells: Cells, features: Floats, transform: Floats, covariance: Floats | None = None
    ) -> CellScores:
        """Score cells under a transform.

        With the `covariance` of its rows, this is the pseudo-distribution of Yu and Gales, eq. 38.
        """

    def regression(self, features: Floats, occupancies: Occupancies) -> Regression:
        """Return the least-squares problem whose sums are the statistics."""

    def errors(self, features: Floats, pairs: Occupancies, transform: Floats) -> Errors:
        """Return each pair's error under `transform`."""


def _row_variances(xi: Floats, covariance: Floats) -> Floats:
    """Return the (items, dim) variance of `W xi`, for rows with this (dim, E, E) covariance."""
    doubled = pack(covariance * (2 - np.eye(xi.shape[1]))).T.astype(np.float32)
    vectors = xi.astype(np.float32)
    starts = range(0, max(len(xi), 1), _CHUNK)
    return np.concatenate([outer_products(vectors[i : i + _CHUNK]) @ doubled for i in starts])


@dataclass(frozen=True)
class Mllr:
    """Each class's means become `W xi`, where xi is the extended mean (Yu and Gales, eq. 33).

    If `gaussians` have been shifted from the means `sources`, xi is of those, and each shift is
    added after the transform.
    """

    gaussians: Gaussians
    classes: Ints  # (gaussians,)
    num_classes: int
    sources: Floats | None = None  # (gaussians, dim)
    constrained: ClassVar[bool] = False

    def means(self, transform: Floats, rows: Ints) -> Floats:
        """Return some Gaussians' (rows, dim) adapted means."""
        means = self._by_class(rows, lambda xi, c: xi @ transform[c].T)
        return means if self.sources is None else means + self._shifts[rows]

    def variances(self, covariance: Floats, rows: Ints) -> Floats:
        """Return the variances of those means, given the covariance of the transform's rows."""
        return self._by_class(rows, lambda xi, c: _row_variances(xi, covariance[c]))

    def _by_class(self, rows: Ints, apply: Callable[[Floats, int], Floats]) -> Floats:
        results, classes = np.empty((len(rows), self.gaussians.dim)), self.classes[rows]
        for c in np.unique(classes):
            members = np.flatnonzero(classes == c)
            results[members] = apply(self._xi[rows[members]], c)
        return results

    def adapt(
        self,
        transform: Floats,
        covariance: Floats | None = None,
        pdfs: Ints | None = None,
        predictive: bool = False,
    ) -> Gaussians:
        """Return the adapted Gaussians, of all pdfs or only of `pdfs`.

        The `covariance` of the rows lowers the weights (eq. 38) or, for the `predictive`
        distribution of eq. 28, widens the variances.
        """
        gaussians = self.gaussians
        rows: Ints = np.arange(len(gaussians))
        if pdfs is not None:
            gaussians, rows = gaussians.restricted_to(pdfs)
        means = self.means(transform, rows)
        if covariance is None:
            return gaussians.with_means(means)
        variances = self.variances(covariance, rows)
        if predictive:
            inv_vars = 1 / (1 / gaussians.inv_vars + variances)
            return replace(gaussians, means=means, inv_vars=inv_vars)
        penalties = (variances * gaussians.inv_vars).sum(1) / 2
        return replace(gaussians, means=means, log_weights=gaussians.log_weights - penalties)

    def score(
        self, cells: Cells, features: Floats, transform: Floats, covariance: Floats | None = None
    ) -> CellScores:
        """See `Family.score`."""
        whole = self.gaussians
        if covariance is not None:
            return cells.score(self.adapt(transform, covariance, cells.tile_pdf), features, whole)
        offsets, rows = whole.rows_of(cells.tile_pdf)
        scales = whole.whitened.scales.take(rows, 0)
        shifts = self.means32(transform, rows)
        shifts *= -scales
        adapted = Whitened(offsets, scales, shifts, whole.whitened.log_consts[rows])
        return cells.score(adapted, features, whole)

    @cached_property
    def _xi(self) -> Floats:
        return extend(self.gaussians.means if self.sources is None else self.sources)

    @cached_property
    def _shifts(self) -> Floats:
        return (self.gaussians.means - self._xi[:, :-1]).astype(np.float32)

    @cached_property
    def _xi32(self) -> Floats:
        return self._xi.astype(np.float32)

    def means32(self, transform: Floats, rows: Ints) -> Floats:
        """Do as `means` does, in float32, and with no gathering for the commonest class."""
        xi, classes = self._xi32.take(rows, 0), self.classes[rows]
        commonest, *others = np.argsort(-np.bincount(classes), kind="stable")
        means: Floats = xi @ transform[commonest].T.astype(np.float32)
        for c in others:
            members = np.flatnonzero(classes == c)
            means[members] = xi[members] @ transform[c].T.astype(np.float32)
        if self.sources is not None:
            means += self._shifts.take(rows, 0)
        return means

    def regression(self, features: Floats, occupancies: Occupancies) -> Regression:
        """See `Family.regression`."""
        used, numbers = occupancies.used()
        local = replace(occupancies, gaussians=numbers)
        return self.regression_of_sums(
            used, local.counts(len(used)), local.sums(features, len(used))
        )

    def regression_of_sums(self, used: Ints, counts: Floats, sums: Floats) -> Regression:
        """Return the same from each `used` Gaussian's occupancy and sum of features."""
        means, inv_vars = self.gaussians.means[used], self.gaussians.inv_vars[used]
        precisions = counts[:, None] * inv_vars
        residuals = sums * inv_vars - precisions * means
        return Regression(self._xi[used], precisions, residuals, counts, self.classes[used])

    def errors(self, features: Floats, pairs: Occupancies, transform: Floats) -> Errors:
        """See `Family.errors`."""
        used, rows = pairs.used()
        means, xi = self.means32(transform, used), self._xi32.take(used, 0)
        return Errors(features, means, used, rows, rows, xi, self.classes[used])


@dataclass(frozen=True)
class Fmllr:
    """The features become `W xi`, where xi is the extended frame; there is one class."""

    gaussians: Gaussians
    num_classes: ClassVar[int] = 1
    constrained: ClassVar[bool] = True

    def score(
        self, cells: Cells, features: Floats, transform: Floats, covariance: Floats | None = None
    ) -> CellScores:
        """See `Family.score`. The Jacobian is in the score, and `covariance` is not used."""
        scores = cells.score(self.gaussians, extend(features) @ transform[0].T)
        log_det = np.float32(np.linalg.slogdet(transform[0, :, :-1])[1])
        return replace(scores, loglikes=scores.loglikes + log_det)

    def regression(self, features: Floats, occupancies: Occupancies) -> Regression:
        """See `Family.regression`."""
        frames, xi = len(features), extend(features.astype(np.float64))
        precisions = occupancies.frame_sums(self.gaussians.inv_vars, frames)
        targets = occupancies.frame_sums(self.gaussians.means_invvars, frames)
        counts = np.bincount(occupancies.frames, occupancies.weights, frames).astype(np.float64)
        residuals = targets - precisions * features
        return Regression(xi, precisions, residuals, counts, np.zeros(frames, np.int64))

    def errors(self, features: Floats, pairs: Occupancies, transform: Floats) -> Errors:
        """See `Family.errors`."""
        used, rows = pairs.used()
        xi, classes = extend(features), np.zeros(len(features), np.int64)
        observed, predicted = -xi @ transform[0].T, -self.gaussians.means[used]
        return Errors(observed, predicted, used, rows, pairs.frames, xi, classes)
