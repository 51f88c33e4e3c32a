"""Speaker adaptive training with mean transforms (Yu and Gales, sections II-A and V-A).

Occupancies, transforms and the canonical model are maximised in turn, so eq. 8's bound never falls.
The means' statistics depend on the variances and the reverse, so a pass updates one of the two.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.hmm.paths import FixedPaths
from kaldi_bayes.ragged import row_totals
from kaldi_bayes.training.block_model import BlockModel, chunks, empty_curvature
from kaldi_bayes.transforms.algebra import extend, matvec, unpack
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.flat import flat_prior
from kaldi_bayes.transforms.mixture import TransformMixture

_TOLERANCE = 1e-4
_ML_MIN_COUNT = 500.0  # Frames for a full ML transform; with fewer it backs off.
_LEAST_COUNT = 3.0  # A Gaussian with fewer frames, smoothing included, stays as it is.
_VARIANCE_FLOOR = 0.01  # As a share of the speaker-independent variance.
_LEAST_WEIGHT = 1e-10


@dataclass(frozen=True)
class TransformUpdate:
    """The step that estimates a block's transform. Without a prior, it is ML on `free` entries."""

    free: Bools
    prior: TransformMixture | None
    uncertain: bool  # whether the posterior is kept, or only its mode
    stats_weight: float = 1.0

    def __call__(
        self, model: AcousticModel, before: BlockModel, utterances: Iterable[tuple[Floats, Ints]]
    ) -> tuple[BlockModel, ModelStats, float]:
        """Take occupancies under `before`, from features and alignments, and update the transform.

        Returns the model under the new transform, the moments, and the block's term of eq. 8.
        """
        family, weight = before.family, self.stats_weight
        assert isinstance(family, Mllr)
        moments, bound = ModelStats.zeros(family.gaussians), 0.0
        for features, alignment in utterances:
            paths = FixedPaths(model, alignment[None])
            scores = before.score(paths.cells, features)
            states = paths.align(scores.loglikes)
            occupancy = states.occupancy(0, len(paths.cells))
            moments.add_frames(features, scores.occupancies(occupancy, _TOLERANCE))
            bound += states.loglikes[0]
        rows = np.flatnonzero(moments.counts)
        regression = family.regression_of_sums(rows, moments.counts[rows], moments.sums[rows])
        stats = regression.statistics(family.num_classes, False)
        if before.transform is not None:
            bound -= stats.gain(before.transform)
        if before.covariance is not None:
            bound += np.vdot(stats.G, before.covariance) / 2

        if self.prior is None:
            transform = flat_prior(stats, self.free, _ML_MIN_COUNT)[0].given(stats).mean
            return replace(before, transform=transform), moments, bound + stats.gain(transform)
        posterior = self.prior.given(stats * weight)
        if self.uncertain:
            after = replace(before, transform=posterior.mean, covariance=posterior.row_covariance)
            bound += self.prior.log_evidence(stats * weight, posterior) / weight
            return after, moments, bound
        transform = posterior.likeliest.mean
        bound += stats.gain(transform) + self.prior.log_density(transform) / weight
        return replace(before, transform=transform), moments, bound


def empty_sums(gaussians: Gaussians, for_means: bool) -> dict[str, Floats]:
    """Return the statistics of no data, for an update of the means or else of the variances."""
    counts, table = np.zeros(len(gaussians)), np.zeros(gaussians.means.shape)
    if for_means:
        return {"counts": counts, "targets": table, "curvature": empty_curvature(gaussians)}
    return {"counts": counts, "squares": table}


def add_block(total: dict[str, Floats], model: BlockModel, moments: ModelStats) -> None:
    """Add a block's statistics for the canonical model, in expectation over its transform."""
    family, rows = model.family, np.flatnonzero(moments.counts)
    counts = moments.counts[rows]
    total["counts"][rows] += counts
    if "targets" in total:
        total["targets"][rows] += model.pull_back(rows, moments.sums[rows])
        model.add_curvature(rows, counts, total["curvature"])
        return
    total["squares"][rows] += moments.about(rows, model.means(rows))[1]
    if model.covariance is not None:
        assert isinstance(family, Mllr)
        total["squares"][rows] += counts[:, None] * family.variances(model.covariance, rows)


@dataclass(frozen=True)
class Smoothing:
    """An imaginary speaker with no transform: `tau` frames from each Gaussian of `origin`."""

    origin: Gaussians
    tau: float

    @property
    def _weight_counts(self) -> Floats:
        sizes = np.diff(self.origin.offsets)[self.origin.pdfs]
        return np.asarray(self.tau * sizes * np.exp(self.origin.log_weights))

    def _squares(self, gaussians: Gaussians) -> Floats:
        return 1 / self.origin.inv_vars + (gaussians.means - self.origin.means) ** 2

    def penalty(self, gaussians: Gaussians) -> float:
        """Return how much less likely that speaker is under `gaussians` than under `origin`."""
        ratios = gaussians.inv_vars / self.origin.inv_vars
        divergences = self._squares(gaussians) * gaussians.inv_vars - 1 - np.log(ratios)
        weights = self._weight_counts @ (self.origin.log_weights - gaussians.log_weights)
        return float(self.tau * divergences.sum() / 2 + weights)

    def maximise(self, gaussians: Gaussians, total: dict[str, Floats]) -> Gaussians:
        """Return the model with new weights, and new means or variances, as `total` allows."""
        shares, pdfs = total["counts"] + self._weight_counts, gaussians.pdfs
        shares = np.where(row_totals(pdfs, shares) > 0, shares, np.exp(gaussians.log_weights))
        shares = np.maximum(shares, _LEAST_WEIGHT * row_totals(pdfs, shares))
        gaussians = replace(gaussians, log_weights=np.log(shares / row_totals(pdfs, shares)))
        counts = total["counts"][:, None] + self.tau
        enough = counts >= _LEAST_COUNT
        if "targets" in total:
            steps = self._mean_steps(gaussians, total)
            return gaussians.with_means(gaussians.means + enough * steps)
        squares = total["squares"] + self.tau * self._squares(gaussians)
        variances = squares / np.maximum(counts, _LEAST_COUNT)
        inv_vars = 1 / np.maximum(variances, _VARIANCE_FLOOR / self.origin.inv_vars)
        return replace(gaussians, inv_vars=np.where(enough, inv_vars, gaussians.inv_vars))

    def _mean_steps(self, gaussians: Gaussians, total: dict[str, Floats]) -> Floats:
        steps = np.empty_like(gaussians.means)
        for chunk in chunks(len(gaussians)):
            means, inv_vars = gaussians.means[chunk], gaussians.inv_vars[chunk]
            curvature = unpack(total["curvature"][chunk])[:, :-1]
            slope = total["targets"][chunk] - matvec(curvature, extend(means))
            slope += self.tau * inv_vars * (self.origin.means[chunk] - means)
            ridge = (self.tau + 1e-6) * inv_vars[..., None] * np.eye(gaussians.dim)
            steps[chunk] = np.linalg.solve(curvature[..., :-1] + ridge, slope[..., None])[..., 0]
        return steps
