"""Refine a prior from some speakers' statistics, in one pass over them (empirical Bayes).

Three things are learnt. The starting prior holds each back, so that a few speakers do no harm.

- The shift that the speakers share moves the mean. It is shrunk by the part of it that so few
  speakers would show by chance (James and Stein).
- What the factor leaves of their differences sets the size of the row noise.
- The directions in which they differ join the factor, as in the mean of an inverse Wishart
  posterior. The strongest are kept.

A prior may go on to serve the very speech that refined it. It must then hold only what speakers
have in common, or it would count each one's first pass twice, errors and all.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.transforms.algebra import matvec
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.statistics import TransformStats

# The starting prior counts as this many speakers, which is about the number of directions that
# real speakers vary in. From 20 to 60 predict held-out speech equally well.
START_SPEAKERS = 40.0

_RANK = 24  # of a prior that is refined as it is used. A higher one costs more than it gains.
_MOST_SPREAD = 4.0  # No speaker counts as further out than this many times the median's variance.
_UNSEEN = 10.0  # Each size is estimated as if this many more entries had shown the expected one.


def refined(prior: Prior, speakers: Iterable[TransformStats]) -> Prior:
    """Return the prior for these same speakers, given a `sample_of` them.

    Their statistics are weighted as they are in use. One speaker alone leaves the prior as it is.
    """
    (start,) = prior.distribution.components
    found = Refinement.of(start, speakers, for_others=False)
    if len(found.departures) < 2:
        return prior
    return replace(prior, distribution=TransformMixture.of(found.prior(max(_RANK, start.rank))))


@dataclass(frozen=True)
class Refinement:
    """What some speakers say of a prior. Its size grows with their number."""

    centre: TransformGaussian  # the start, with the shared shift and the new size of row noise
    departures: Floats  # (speakers, classes, dim, dim + 1): their transforms, less that mean

    @classmethod
    def of(
        cls, start: TransformGaussian, speakers: Iterable[TransformStats], for_others: bool
    ) -> "Refinement":
        """Read each speaker's statistics once. The prior is `for_others`' speech, or for this."""
        found = []
        for stats in speakers:
            with suppress(np.linalg.LinAlgError):
                found.append(_Speaker.of(start, stats))
        if not (found := [each for each in found if each.seen_rows.sum() > 0]):
            return cls(start, np.zeros((0, *start.mean.shape)))
        z, rows, seen_z, seen_rows = map(np.array, zip(*found, strict=True))

        def sizes(changes: Floats) -> Floats:  # of each class's, squared, in standard deviations
            return np.asarray((changes * matvec(start.precision, changes)).sum((-1, -2)))

        middle, middle_z = np.median(rows, 0), np.median(z, 0)
        spreads = (sizes(rows - middle).sum(1) + _UNSEEN) / (seen_rows.sum(1) + _UNSEEN)
        kept = np.minimum(1, _MOST_SPREAD * np.median(spreads) / spreads) ** 0.5
        rows = middle + kept[:, None, None, None] * (rows - middle)
        z = middle_z + kept[:, None] * (z - middle_z)

        scale, share = _shrinkage(rows, sizes, seen_rows.mean(0), for_others)
        _, z_share = _shrinkage(z, lambda x: (x**2).sum(-1), seen_z.mean(), for_others)
        rows_shift, z_shift = share[:, None, None] * rows.mean(0), z_share * z.mean(0)
        mean = start.mean + rows_shift + start.loading @ z_shift
        centre = TransformGaussian(
            mean, start.precision / scale[:, None, None, None], start.loading
        )
        rows = rows - rows_shift if for_others else _from_the_others(rows, centre.precision)
        return cls(centre, rows + np.moveaxis(start.loading @ (z - z_shift).T, -1, 0))

    def prior(self, rank: int) -> TransformGaussian:
        """Return the refined prior, whose factor has at most this rank."""
        centre, count = self.centre, START_SPEAKERS + len(self.departures)
        parts = START_SPEAKERS**0.5 * centre.loading, np.moveaxis(self.departures, 0, -1)
        columns = np.concatenate(parts, -1) / count**0.5
        return replace(
            centre, loading=columns @ principal_axes(columns, centre.precision)[:, :rank]
        )


def principal_axes(columns: Floats, metric: Floats) -> Floats:
    """Return the rotation of (classes, dim, dim + 1, n) columns to their axes, the longest first.

    `metric` has a matrix to measure each row by.
    """
    return np.linalg.eigh(_inner_products(columns, metric))[1][:, ::-1]


def _inner_products(columns: Floats, metric: Floats) -> Floats:
    flat = columns.reshape(metric[..., 0].size, columns.shape[-1])
    return np.asarray(flat.T @ (metric @ columns).reshape(flat.shape))


def _from_the_others(changes: Floats, metric: Floats) -> Floats:
    """Return the nearest mixture of the other speakers' changes to each one's, less their mean."""
    products = _inner_products(np.moveaxis(changes, 0, -1), metric)
    ridge = 1e-3 * np.diag(products).mean() + 1e-30
    inverse = np.linalg.inv(products + ridge * np.eye(len(changes)))
    nearest = changes - np.tensordot(inverse / np.diag(inverse)[:, None], changes, 1)
    return np.asarray(nearest - nearest.mean(0))


class _Speaker(NamedTuple):
    """A posterior's mean as factor and row noise, and how many entries of each the speech settles.

    That number is also the squared length that the prior expects of each.
    """

    z: Floats
    rows: Floats
    seen_z: float
    seen_rows: Floats  # (classes,)

    @classmethod
    def of(cls, prior: TransformGaussian, stats: TransformStats) -> "_Speaker":
        joint = prior.jointly_given(replace(stats, G=stats.G.astype(np.float32)))
        posterior, z = joint.posterior, joint.factor_mean
        if not np.isfinite(posterior.mean).all():
            raise np.linalg.LinAlgError("the posterior is not finite")
        seen_rows = np.einsum("cdij,cdij->c", posterior.noise_covariance, stats.G)
        seen_z = prior.rank - float(np.sum(joint.factor_root**2))
        return cls(z, posterior.mean - prior.mean - prior.loading @ z, seen_z, seen_rows)


def _shrinkage(
    changes: Floats, sizes: Callable[[Floats], Floats], expected: Floats, for_others: bool
) -> tuple[Floats, Floats]:
    """Return the speakers' variance over the expected one, and the share of their mean to keep.

    The starting prior counts as one more speaker in the variance. So a lone speaker's mean is kept
    as far as it is unexpectedly large, but only `for_others`.
    """
    count, mean = len(changes), changes.mean(0)
    scatter = sizes(changes - mean).sum(0)
    scale = (scatter + expected + _UNSEEN) / (count * expected + _UNSEEN)
    variance = scale * expected if for_others else scatter / max(count - 1, 1)
    return scale, np.maximum(1 - variance / count / np.maximum(sizes(mean), 1e-30), 0)
