"""What each path of a lattice gains from a transform of its own, as a sum over its arcs.

Let the transform that all paths share have the posterior mean m and covariance C. If a path's own
log-posterior has the gradient D at m, its own transform raises its bound by about `D'CD / 2`.

D is a sum over the path's arcs. It is written as the posterior mean of D, plus each arc's detour:
what taking the arc adds to the expected D of the whole path. A detour is zero where there is no
choice, so the result does not depend on where arcs are cut. `D'CD / 2` then has a term for each
arc, and one for each pair of arcs. In those, the earlier detours are replaced by their expected sum
on the way to the later arc, so that the lattice keeps its shape.

C is too wide for a path that visits Gaussians which the shared posterior has not seen: that path's
own frames would narrow it. So under MLLR, a frame of high leverage there counts for less in D.
That narrowing also costs the path some of its posterior's volume: to first order, half the sum of
its frames' leverages. Without that cost, rare sounds gain most from a transform of their own. But
the first order overstates it while C is wide, so it is counted only for a speaker who is known.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import CellScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.paths import LatticeCells
from kaldi_bayes.inference import lanes
from kaldi_bayes.kernels import arcs as kernels
from kaldi_bayes.kernels.simd import LANES
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.families import Errors, Family
from kaldi_bayes.transforms.statistics import log_det_gradient

_NEGLIGIBLE = 1e-6  # Smaller probabilities would only make denormal numbers, which are slow.
_MANY_ARCS = 4000  # With more, fewer rows of the transform go at once, which bounds the memory.
_MOST_LEVERAGE = 0.4  # With more, two or three frames would halve C in their direction.


@dataclass(frozen=True)
class Choices:
    """A distribution over a lattice's paths, as a Markov chain that can run either way."""

    lattice: SortedLattice
    posteriors: Floats  # each arc's probability
    leaving: Floats  # and that given its source
    entering: Floats  # and given its destination

    @classmethod
    def of(cls, lattice: SortedLattice, acwt: float) -> "Choices":
        """Return the lattice's posterior."""
        posteriors = np.maximum(lattice.arc_posteriors(acwt)[0], 1e-300)
        ends = lattice.src, lattice.dst
        shares = (posteriors / np.bincount(states, posteriors)[states] for states in ends)
        return cls(
            lattice, posteriors, *(np.where(each < _NEGLIGIBLE, 0.0, each) for each in shares)
        )

    def to_detours(self, vectors: Floats, counts: Floats, shared: Floats) -> Floats:
        """See `kernels.to_detours`."""
        ends = self.lattice.src, self.lattice.dst
        return kernels.to_detours(*ends, self.leaving, counts, shared.ravel(), vectors)

    def gains(self, detours: Floats, steps: Floats, start: Floats) -> Floats:
        """See `kernels.detour_gains`."""
        ends = self.lattice.src, self.lattice.dst
        return kernels.detour_gains(*ends, self.entering, detours, steps, start)


class ArcGradients:
    """The gradient of each arc's weighted log-likelihood, at the transform that gave `scores`.

    `volumes` has what each arc adds to the log of the posterior's volume.
    """

    def __init__(
        self,
        family: Family,
        features: Floats,
        shared: TransformGaussian,
        arcs: LatticeCells,
        scores: CellScores,
        occupancy: Floats,
        pdf_weights: Floats,
        tolerance: float,
    ) -> None:
        """`occupancy` is each cell's, under the `shared` posterior whose mean gave `scores`."""
        (used, numbers), transform = arcs.used, shared.mean
        self._arcs, self._shape = (arcs.lattice.offsets, numbers), transform.shape
        first, pairs = scores.posteriors(used, tolerance)
        cells, weights = ragged.row_numbers(first), pdf_weights[arcs.cells.pdfs(used)]
        errors = family.errors(features, pairs, transform)
        self._xi = lanes.padded(errors.xi, LANES)
        inv_vars = family.gaussians.inv_vars32.take(errors.used, 0)
        self._first: Ints
        if family.constrained:  # A cell's Gaussians share their xi, so they make one term.
            terms, self._first = cells, np.arange(len(first))
            self._items = errors.items[first[:-1]]
            self._jacobian = log_det_gradient(transform)
            self._counts = ragged.row_sums(arcs.lattice.offsets, weights[numbers])
            self.volumes: Floats = np.zeros(len(self._counts))  # All paths have the same frames.
        else:
            terms, self._first, self._items = np.arange(len(cells)), first, errors.items
            self._jacobian = np.zeros_like(transform)
            self._counts = np.zeros(len(arcs.lattice.src))
            of_pairs = _leverages(errors, inv_vars, shared)[errors.rows]
            leverage = np.bincount(cells, pairs.weights * of_pairs)
            costs = weights * leverage * transform.shape[1] / 2
            self.volumes = -ragged.row_sums(arcs.lattice.offsets, costs[numbers])
            unseen = weights * np.maximum(1 - occupancy[used], 0)
            weights = weights / np.maximum(1, leverage * unseen / _MOST_LEVERAGE)
        self._classes: Ints = errors.classes[self._items]
        observed, predicted, inv_vars = (
            lanes.padded(table, LANES) for table in (errors.observed, errors.predicted, inv_vars)
        )
        self._errors = kernels.weighted_errors(
            (pairs.frames, errors.rows, pairs.weights * weights[cells]),
            terms,
            (observed, predicted, inv_vars),
        )

    def detours(self, choices: Choices) -> Iterator[tuple[tuple[int, slice], Floats, Floats]]:
        """Yield a class and some of its rows, the arcs' detours there, and a path's mean sum.

        The detours are (arcs, rows, columns), padded with zeros.
        """
        (classes, dim, _), num_arcs = self._shape, len(self._counts)
        at_once = LANES if num_arcs <= _MANY_ARCS else 4
        for c in range(classes):
            terms = self._first, np.where(self._classes == c, self._items, -1), self._errors
            for first in range(0, dim, at_once):
                rows = slice(first, min(first + at_once, dim))
                shape = lanes.round_up(rows.stop - first, 4), self._xi.shape[1]
                vectors = np.empty((num_arcs, *shape), np.float32)
                kernels.arc_gradients(self._arcs, terms, self._xi, first, vectors)
                jacobian = lanes.grown(self._jacobian[c, rows], *shape)
                yield (c, rows), vectors, choices.to_detours(vectors, self._counts, jacobian)


def _leverages(errors: Errors, inv_vars: Floats, shared: TransformGaussian) -> Floats:
    """Return the variance of each used Gaussian's adapted mean over its own, for an average row."""
    typical, (classes, dim, width) = inv_vars.mean(0), shared.mean.shape
    scales = (typical / dim).astype(shared.loading.dtype)
    loading = (shared.loading * np.sqrt(scales)[:, None, None]).swapaxes(1, 2)
    loading = loading.reshape(classes, width, dim * shared.rank)
    covariances = np.einsum("d,cdij->cij", scales, shared.noise_covariance)
    covariances += loading @ loading.swapaxes(1, 2)
    variances = np.empty(len(inv_vars), np.float32)
    for c, covariance in enumerate(covariances.astype(np.float32)):
        xi = errors.xi[members := errors.classes == c]
        variances[members] = np.einsum("gi,gi->g", xi @ covariance, xi)
    leverages: Floats = variances * (inv_vars @ (1 / typical / dim))
    return leverages


def arc_gains(
    gradients: ArcGradients, choices: Choices, prior: TransformGaussian, shared: TransformGaussian
) -> Floats:
    """Return each arc's part of `D'CD / 2`, less the constant that the posterior mean of D gives.

    `shared` is the posterior at whose mean the gradients were taken.
    """
    pull, num_arcs = prior.precision_times(shared.mean - prior.mean), len(choices.leaving)
    gains = np.zeros(num_arcs)
    # C is the rows' own covariances plus `loading @ loading.T`, so the factor is one more part.
    width = lanes.round_up(shared.rank + 1, LANES)
    along, start_along = lanes.zeros(num_arcs, width), lanes.zeros(width)
    for part, detours, mean in gradients.detours(choices):
        _, rows, columns = detours.shape
        start = mean - lanes.grown(pull[part], rows, columns).ravel()
        covariance = lanes.grown(shared.noise_covariance[part], rows, columns, columns)
        steps = np.empty_like(detours)
        np.matmul(detours.swapaxes(0, 1), covariance, out=steps.swapaxes(0, 1))
        gains += choices.gains(detours, steps, start)
        loading = lanes.grown(shared.loading[part], rows, columns, width).reshape(-1, width)
        along += detours.reshape(num_arcs, -1) @ loading
        start_along += start @ loading
    return gains + choices.gains(along, along, start_along)
