"""From a hypothesis to occupancies, and from those to MLLR statistics."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes.api.checks import features_for, floats, instance, ints, number
from kaldi_bayes.api.models import Model, mean_transforms, tables_of
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm import cells
from kaldi_bayes.inference.hypotheses import make_paths
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.transforms.algebra import identity_transform, matvec

_NEGLIGIBLE = 1e-6  # An occupancy, or a Gaussian's share of one.


@dataclass(frozen=True, repr=False, eq=False)
class Occupancies:
    """What forward-backward finds: the posterior of each (frame, Gaussian) pair that has any.

    Attributes:
        frames: (pairs,) rows of the features.
        gaussians: (pairs,) rows of `Model.means`.
        weights: (pairs,). Each frame's sum to 1.
        log_likelihood: Of the features given the phones, with the transitions' probabilities.
        acoustic_cost: Minus that, less the given alignment's transitions, which a graph cost
            holds. It can take the place of the hypothesis's acoustic cost.
    """

    frames: Ints
    gaussians: Ints
    weights: Floats
    log_likelihood: float
    acoustic_cost: float

    def __repr__(self) -> str:
        sizes = f"{len(self.weights)} pairs, {np.sum(self.weights):.1f} frames"
        return f"<Occupancies: {sizes}, log-likelihood {self.log_likelihood:.2f}>"


def forward_backward(
    model: Model, features: ArrayLike, alignment: ArrayLike, *, realign: bool = True, band: int = 10
) -> Occupancies:
    """Sum over the state sequences of one hypothesis (Yu and Gales, eq. 24).

    Args:
        model: From `read_model`, or adapted.
        features: (frames, dim).
        alignment: (frames,) transition-ids. They give the phones, and roughly their times.
        realign: If false, only the given state sequence counts.
        band: Frames by which a phone's ends may move.
    """
    tables = tables_of(model)
    frames, options = features_for(tables, features), RescoreOptions(realign=realign, band=band)
    tids = ints(alignment, "alignment", ("frames",), dtype=np.int32)
    aligned(frames, tids).check(tables)
    paths = make_paths(tables, tids[None], options)
    scores = paths.cells.score(tables.gaussians, frames)
    states = paths.align(scores.loglikes)
    if not np.isfinite(loglike := float(states.loglikes[0])):
        raise UtteranceError("no path through the hypothesis has any likelihood")
    pairs = scores.occupancies(states.occupancy(0, len(paths.cells)), _NEGLIGIBLE)
    transitions = float(tables.transitions.log_prob[tids].sum())
    return Occupancies(
        pairs.frames, pairs.gaussians, pairs.weights, loglike + transitions, -loglike
    )


@dataclass(frozen=True, repr=False, eq=False)
class MllrStats:
    """The statistics of a mean transform (Yu and Gales, eqs. 35 and 36).

    Row `w` of a transform has the expected log-likelihood `w @ k - w @ G @ w / 2`, plus a
    constant. Statistics add with `+` and `sum`, and `*` weights them.

    Attributes:
        G: (classes, dim, dim + 1, dim + 1).
        k: (classes, dim, dim + 1).
        count: (classes,) frames.
    """

    G: Floats
    k: Floats
    count: Floats

    def __post_init__(self) -> None:
        classes, dim, _ = floats(self.k, "k", ("classes", "dim", "dim + 1")).shape
        vars(self).update(
            G=floats(self.G, "G", (classes, dim, dim + 1, dim + 1)),
            k=floats(self.k, "k", (classes, dim, dim + 1)),
            count=floats(self.count, "count", (classes,)),
        )

    def __add__(self, other: "MllrStats | Literal[0]") -> "MllrStats":
        if not isinstance(other, MllrStats):
            return self if isinstance(other, int) and not other else NotImplemented
        if self.k.shape != other.k.shape:
            raise InputError(f"cannot add statistics of shapes {self.k.shape} and {other.k.shape}")
        return MllrStats(self.G + other.G, self.k + other.k, self.count + other.count)

    def __mul__(self, weight: float) -> "MllrStats":
        weight = number(weight, "a weight")
        return MllrStats(self.G * weight, self.k * weight, self.count * weight)

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None  # So that a NumPy number on the left of `*` comes to `__rmul__`.

    def __repr__(self) -> str:
        return f"<MllrStats: transforms {self.k.shape}, frames {self.count.round(1).tolist()}>"


def mllr_stats(
    model: Model, features: ArrayLike, occupancies: Occupancies, classes: ArrayLike | None = None
) -> MllrStats:
    """Return the statistics for a transform of the model's means.

    Args:
        model: The one to be adapted. The occupancies may come from an adapted one.
        features: (frames, dim).
        occupancies: From `forward_backward`.
        classes: (gaussians,) regression classes, such as a prior's. Without them there is one.
    """
    tables = tables_of(model)
    instance(occupancies, Occupancies, "occupancies", "forward_backward")
    frames, family = features_for(tables, features), mean_transforms(tables, classes)
    weights = floats(occupancies.weights, "occupancies.weights", ("pairs",))
    pairs = cells.Occupancies(
        ints(occupancies.frames, "occupancies.frames", weights.shape, len(frames)),
        ints(occupancies.gaussians, "occupancies.gaussians", weights.shape, len(tables.gaussians)),
        weights,
    )
    stats = family.regression(frames, pairs).statistics(family.num_classes, False)
    at_identity = matvec(stats.G, identity_transform(*stats.k.shape[:2]))
    return MllrStats(stats.G, stats.k + at_identity, stats.count)
