"""The bound of every hypothesis under its own posterior, with its occupancies held fixed.

Given the first hypothesis's posterior, one kernel visits all the others in float32. Each differs
from the last in few frames, so its statistics are a small change.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import CellScores
from kaldi_bayes.hmm.paths import StatePosteriors
from kaldi_bayes.inference import lanes
from kaldi_bayes.kernels import evidence as kernels
from kaldi_bayes.kernels.cholesky import BLOCK
from kaldi_bayes.kernels.simd import LANES
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.families import Family
from kaldi_bayes.transforms.statistics import log_det_gradient

_TOUR_LENGTH = 256  # Longer lists are ordered in parts, to keep the work linear.


@dataclass(frozen=True)
class Bounds:
    """What each hypothesis gains over the log-likelihood that its occupancies came from."""

    peak: Floats  # at the best W, with log p(W) counted from the prior's peak
    volume: Floats  # what integrating over W adds: half of log|prior precision / posterior's|
    flops: float = 0  # what the kernel did, without its padding; for benchmarks


class AlignedList:
    """An N-best list's occupancies, of cells and of the Gaussians within them."""

    def __init__(
        self,
        family: Family,
        features: Floats,
        scores: CellScores,
        states: StatePosteriors,
        pdf_weights: Floats,
        tolerance: float,
    ) -> None:
        self._family, self._features, self._states = family, features, states
        self._tolerance = tolerance
        in_use = np.zeros(len(scores.cells), bool)
        in_use[states.cells] = True
        cells = np.flatnonzero(in_use)
        self._cell_numbers = (np.cumsum(in_use) - 1)[states.cells]
        self._offsets, self._pairs = scores.posteriors(cells, tolerance)
        self._cell_weights = pdf_weights[scores.cells.pdfs(cells)]
        self._cell_loglikes = scores.loglikes[cells]

    def bounds(self, prior: TransformGaussian, first: TransformGaussian) -> Bounds:
        """Return the bounds, given the posterior that `prior` has after the first hypothesis."""
        family, pairs, states = self._family, self._pairs, self._states
        errors = family.errors(self._features, pairs, first.mean)
        inv_vars = family.gaussians.inv_vars[errors.used]
        observed, predicted = (lanes.padded(x, LANES) for x in (errors.observed, errors.predicted))
        tables = observed, predicted, lanes.padded(inv_vars, LANES)

        distances = kernels.pair_distances(pairs.frames, errors.rows, *tables)
        loglikes = family.gaussians.log_consts[pairs.gaussians] - distances / 2
        cell_bounds = ragged.row_sums(
            self._offsets, pairs.weights * (loglikes - np.log(pairs.weights))
        )
        slope = np.zeros_like(first.mean)
        if family.constrained:
            cell_bounds += np.linalg.slogdet(first.mean[0, :, :-1])[1]
            slope = log_det_gradient(first.mean)
        cell_gains = self._cell_weights * (cell_bounds - self._cell_loglikes)
        gains = ragged.row_sums(states.offsets, states.weights * cell_gains[self._cell_numbers])
        peak = gains + prior.log_density(first.mean)
        volume = np.full(len(peak), (prior.log_det_precision - first.log_det_precision) / 2)
        if len(peak) == 1:
            return Bounds(peak, volume)

        xi = lanes.padded(errors.xi, BLOCK)
        weights = pairs.weights * np.repeat(self._cell_weights, np.diff(self._offsets))
        log_dets, grams, items, factorised = kernels.evidence_changes(
            self._tour,
            (states.offsets, self._cell_numbers, states.weights),
            (self._offsets, pairs.frames, errors.rows, errors.items, weights),
            *tables,
            xi,
            errors.classes,
            _across_lanes(first, xi.shape[1]),
            lanes.spread(slope[:1, :, None, :], 1, xi.shape[1])[0, :, 0].copy(),
            self._tolerance,
        )
        grams -= grams[0]
        peak += grams[:, 0, 0] / 2
        volume -= (log_dets - log_dets[0]) / 2
        if first.rank:  # The rows are integrated out; z is left.
            lower = np.tril(grams[:, 1 : 1 + first.rank, 1 : 1 + first.rank])
            precision = np.eye(first.rank) - lower - np.tril(lower, -1).swapaxes(1, 2)
            pull = grams[:, 1 : 1 + first.rank, :1]
            peak += (pull * np.linalg.solve(precision, pull)).sum((1, 2)) / 2
            volume -= np.linalg.slogdet(precision)[1] / 2
        dim, size, extra = *first.mean.shape[1:], 1 + first.rank
        solving = size**3 / 3 + size * extra * (size + extra)
        return Bounds(peak, volume, dim * (items * size * (size + 3) + factorised * solving))

    @cached_property
    def _tour(self) -> Ints:
        """An order of the hypotheses in which neighbours use much the same tiles."""
        states, parts = self._states, []
        for start in range(0, len(states.loglikes), _TOUR_LENGTH):
            offsets = states.offsets[start : start + _TOUR_LENGTH + 1]
            own = slice(offsets[0], offsets[-1])
            tiles = states.cells[own] // LANES
            used = np.zeros((len(offsets) - 1, tiles.max() + 1), np.float32)
            likely = states.weights[own] > 0.2
            used[ragged.row_numbers(offsets)[likely], tiles[likely]] = 1
            used = used[:, used.min(0) < used.max(0)]
            parts.append(start + kernels.nearest_first(used.sum(1) - 2 * used @ used.T))
        return np.concatenate(parts)


def _across_lanes(posterior: TransformGaussian, size: int) -> Floats:
    """Lay out the precisions and the coupling to z as `evidence_changes` takes them."""
    extra = lanes.round_up(1 + posterior.rank, BLOCK)
    base = lanes.spread(posterior.precision, size + extra, size)
    diagonal = np.arange(size)
    pivots = base[:, :, diagonal, diagonal]
    base[:, :, diagonal, diagonal] = np.where(pivots == 0, 1, pivots)
    if posterior.rank:
        base[:, :, size + 1 :] = lanes.spread(posterior.coupling.swapaxes(2, 3), extra - 1, size)
    return base
