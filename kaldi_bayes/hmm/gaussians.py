"""The Gaussian mixtures of an acoustic model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.io.objects import DiagGmms


class Whitened(NamedTuple):
    """Gaussians in float32, each scoring `log_const - |x * scale + shift|^2`."""

    offsets: Ints  # (pdfs + 1,)
    scales: Floats  # (gaussians, dim)
    shifts: Floats  # (gaussians, dim)
    log_consts: Floats  # (gaussians,)


@dataclass(frozen=True)
class Gaussians:
    """Diagonal Gaussians in one table; pdf p owns rows `offsets[p]:offsets[p + 1]`.

    The weights need not sum to 1, so that a pseudo-distribution (Yu and Gales, eq. 38) fits too.
    """

    offsets: Ints  # (pdfs + 1,)
    log_weights: Floats  # (gaussians,)
    means: Floats  # (gaussians, dim)
    inv_vars: Floats  # (gaussians, dim)

    @classmethod
    def of(cls, gmms: DiagGmms) -> "Gaussians":
        """Convert from the form that Kaldi stores, to float64."""
        inv_vars = gmms.inv_vars.astype(np.float64)
        log_weights = np.log(np.maximum(gmms.weights.astype(np.float64), 1e-300))
        offsets = gmms.offsets.astype(np.int64)
        return cls(offsets, log_weights, gmms.means_invvars / inv_vars, inv_vars)

    def to_gmms(self) -> DiagGmms:
        """Convert to the form that Kaldi stores."""
        parts = np.exp(self.log_weights), self.means_invvars, self.inv_vars
        return DiagGmms(self.offsets, *(part.astype(np.float32) for part in parts))

    def __len__(self) -> int:
        return len(self.means)

    @property
    def dim(self) -> int:
        """The dimension of the features."""
        return int(self.means.shape[1])

    @property
    def num_pdfs(self) -> int:
        """The number of mixtures."""
        return len(self.offsets) - 1

    @cached_property
    def pdfs(self) -> Ints:
        """The pdf of each Gaussian."""
        return ragged.row_numbers(self.offsets)

    @cached_property
    def means_invvars(self) -> Floats:
        """The means over the variances."""
        return self.means * self.inv_vars

    @cached_property
    def inv_vars32(self) -> Floats:
        """`inv_vars` in float32."""
        return self.inv_vars.astype(np.float32, copy=False)

    @cached_property
    def log_consts(self) -> Floats:
        """Each Gaussian's log-density at its mean, with its weight."""
        return self.log_weights + self._log_dets / 2

    @cached_property
    def _log_dets(self) -> Floats:
        log_dets: Floats = np.log(self.inv_vars).sum(1, np.float64) - self.dim * np.log(2 * np.pi)
        return log_dets

    @cached_property
    def _scales(self) -> Floats:
        return np.sqrt(self.inv_vars / 2).astype(np.float32, order="C")

    @property
    def frequencies(self) -> Floats:
        """About the share of the training frames that each had.

        Kaldi gives more Gaussians to the pdfs that have more frames, by a small power of those.
        """
        shares = np.exp(self.log_weights) * np.diff(self.offsets)[self.pdfs] ** 3.0
        return np.asarray(shares / shares.sum())

    @cached_property
    def separation(self) -> float:
        """The variance of the means over that within a Gaussian, summed over the dimensions."""
        return float(self.means.var(0) @ self.inv_vars.mean(0))

    @cached_property
    def whitened(self) -> Whitened:
        """The form that is scored."""
        scales = self._scales
        shifts = np.multiply(self.means, -scales, dtype=np.float32, order="C")
        return Whitened(self.offsets, scales, shifts, self.log_consts.astype(np.float32))

    def rows_of(self, pdfs: Ints) -> tuple[Ints, Ints]:
        """Return the offsets of a table in which all other pdfs are empty, and its rows here."""
        sizes = np.zeros(self.num_pdfs, np.int64)
        sizes[pdfs] = np.diff(self.offsets)[pdfs]
        return ragged.offsets_of(sizes), ragged.ranges(self.offsets[:-1], sizes)

    def restricted_to(self, pdfs: Ints) -> tuple["Gaussians", Ints]:
        """Return a table in which all other pdfs are empty, and the rows that it takes."""
        offsets, rows = self.rows_of(pdfs)
        parts = self.log_weights[rows], self.means[rows], self.inv_vars[rows]
        return Gaussians(offsets, *parts), rows

    def with_means(self, means: Floats, log_weights: Floats | None = None) -> "Gaussians":
        """Return the same mixtures with other means, and perhaps weights."""
        log_weights = self.log_weights if log_weights is None else log_weights
        moved = replace(self, means=means, log_weights=log_weights)
        for name in ("pdfs", "inv_vars32", "_log_dets", "_scales"):  # These stay true.
            if name in vars(self):
                vars(moved)[name] = vars(self)[name]
        return moved
