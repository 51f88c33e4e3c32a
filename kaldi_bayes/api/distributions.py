"""Priors and posteriors over transforms, as arrays."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes.api.checks import floats, instance, path_of, read_only
from kaldi_bayes.api.statistics import MllrStats
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import MLLR_PRIOR, System
from kaldi_bayes.transforms.algebra import identity_transform, invert, matvec
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.space import TransformSpace
from kaldi_bayes.transforms.statistics import TransformStats

Kind = Literal["mllr", "fmllr"]


class TransformDistribution:
    """A prior or a posterior: `W = mean + loading @ z + noise`, with one `z ~ N(0, I)` for all W.

    Each row has noise of its own. Without a `loading`, that is Yu and Gales's eq. 34. A row's last
    entry is its bias. A trained prior may be a mixture of such distributions.

    Args:
        mean: (classes, dim, dim + 1).
        covariance: (classes, dim, dim + 1, dim + 1), of each row's noise; or only the diagonals,
            in the shape of `mean`.
        loading: (classes, dim, dim + 1, rank).
        kind: Whether W transforms the means or the features.
    """

    def __init__(
        self,
        mean: ArrayLike,
        covariance: ArrayLike,
        loading: ArrayLike | None = None,
        *,
        kind: Kind = "mllr",
    ) -> None:
        if not isinstance(kind, str) or kind not in ("mllr", "fmllr"):
            raise InputError(f"kind must be mllr or fmllr, not {kind!r}")
        classes, dim, _ = floats(mean, "mean", ("classes", "dim", "dim + 1")).shape
        shape = classes, dim, dim + 1
        if not (centre := floats(mean, "mean", shape)).size:
            raise InputError("mean must have at least one class and one dimension")
        if kind == "fmllr" and (classes != 1 or np.linalg.slogdet(centre[0, :, :-1])[0] <= 0):
            raise InputError("an fmllr mean must have one class and a positive determinant")
        with suppress(ValueError):  # Rows that differ in length are reported below.
            if np.ndim(covariance) == len(shape):
                covariance = floats(covariance, "covariance", shape)[..., None] * np.eye(dim + 1)
        noise = floats(covariance, "covariance", (*shape, dim + 1))
        if not np.allclose(noise, noise.swapaxes(-1, -2), atol=1e-6 * np.abs(noise).max()):
            raise InputError("each row's covariance must be symmetric")
        try:
            precision = invert(noise)[0]
        except np.linalg.LinAlgError:
            raise InputError("each row's covariance must be positive definite") from None
        factor = np.zeros((*shape, 0)) if loading is None else loading
        gaussian = TransformGaussian(centre, precision, floats(factor, "loading", (*shape, "rank")))
        self._mixture, self._kind = TransformMixture.of(gaussian), kind
        self._classes: Ints | None = None

    @property
    def kind(self) -> Kind:
        """Whether W transforms the means or the features."""
        return self._kind

    @property
    def classes(self) -> Ints | None:
        """(gaussians,) regression classes, if this comes from a trained prior."""
        return None if self._classes is None else read_only(self._classes)

    @property
    def mean(self) -> Floats:
        """(classes, dim, dim + 1)."""
        return read_only(self._mixture.mean)

    @property
    def row_covariance(self) -> Floats:
        """(classes, dim, dim + 1, dim + 1): each row's whole covariance, with z integrated out."""
        return read_only(self._mixture.row_covariance)

    @property
    def covariance(self) -> Floats:
        """(classes, dim, dim + 1, dim + 1), of the noise. In a mixture, the likeliest part's."""
        return read_only(self._mixture.likeliest.noise_covariance)

    @property
    def loading(self) -> Floats:
        """(classes, dim, dim + 1, rank). In a mixture, the likeliest part's."""
        return read_only(self._mixture.likeliest.loading)

    def given(self, stats: MllrStats) -> "TransformDistribution":
        """Return the posterior after seeing `stats` (Yu and Gales, eqs. 37 and 39)."""
        return _wrapped(self._condition(stats)[1], self._kind, self._classes)

    def log_evidence(self, stats: MllrStats) -> float:
        """Return the log of the mean, over W, of the statistics' likelihood over the identity's.

        Add the unadapted `Occupancies.log_likelihood` for a lower bound on the hypothesis's
        evidence (Yu and Gales, eq. 21).
        """
        if not np.isfinite(evidence := self._mixture.log_evidence(*self._condition(stats))):
            raise InputError("these statistics are so large that their evidence overflows")
        return evidence

    def _condition(self, stats: MllrStats) -> tuple[TransformStats, TransformMixture]:
        instance(stats, MllrStats, "stats", "mllr_stats")
        stats = replace(stats)  # Its arrays may have been changed since they were checked.
        if self._kind != "mllr" or stats.k.shape != self.mean.shape:
            raise InputError(
                f"These statistics are for mllr transforms of the shape {stats.k.shape}, and the "
                f"distribution is over {self._kind} transforms of the shape {self.mean.shape}. "
                "Give mllr_stats the classes of an mllr prior."
            )
        at_identity = matvec(stats.G, identity_transform(*stats.k.shape[:2]))
        centred = TransformStats(stats.G, stats.k - at_identity, stats.count)
        try:
            return centred, self._mixture.given(centred)
        except np.linalg.LinAlgError:
            raise InputError("these statistics give no posterior: is a weight negative?") from None

    def __repr__(self) -> str:
        count = len(self._mixture.components)
        return (
            f"<TransformDistribution: {self._kind} transforms {self.mean.shape}, "
            f"rank {self.loading.shape[-1]}{f', {count} components' * (count > 1)}>"
        )


def _wrapped(mixture: TransformMixture, kind: Kind, classes: Ints | None) -> TransformDistribution:
    distribution = object.__new__(TransformDistribution)
    distribution._mixture, distribution._kind, distribution._classes = mixture, kind, classes
    return distribution


def _kind(space: TransformSpace) -> Kind:
    return "fmllr" if space.constrained else "mllr"


def over(space: TransformSpace, mixture: TransformMixture) -> TransformDistribution:
    """Return a belief of the layers below as a caller sees it."""
    return _wrapped(mixture, _kind(space), space.tree.classes)


def in_place_of(trained: Prior, prior: TransformDistribution) -> TransformMixture:
    """Return a caller's prior as the layers below take it, if it can stand for a trained one."""
    space = trained.space
    if (prior.kind, prior.mean.shape) != (_kind(space), space.shape):
        raise InputError(
            f"This prior is over {prior.kind} transforms of the shape {prior.mean.shape}, so it "
            f"cannot stand for {trained.name}, which is over {_kind(space)} transforms of the "
            f"shape {space.shape}. A SAT system adapts its means only if it is given a transform."
        )
    if prior.classes is not None and not np.array_equal(prior.classes, space.tree.classes):
        raise InputError(f"This prior has other regression classes than {trained.name}.")
    return prior._mixture


def read_prior(source: str | Path) -> TransformDistribution:
    """Read a prior's file, or the `mllr.prior` of an experiment directory.

    For a model that has no such file, it is the prior that the commands derive.
    """
    source = path_of(source, "source")
    path = source / MLLR_PRIOR if source.is_dir() else source
    if path.exists() or not (source / "final.mdl").exists():
        prior = Prior.load(path)
    else:
        prior = System(source).checked().prior(MLLR_PRIOR)
    return over(prior.space, prior.distribution)
