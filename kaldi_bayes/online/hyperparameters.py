"""The initial prior of quasi-Bayes learning (Huo and Lee, section IV-A).

Its mode is always the speaker-independent model, so what is left to choose is its strength.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.io.container import shaped_like
from kaldi_bayes.ragged import row_totals

_KIND, _VERSION = "hyperparameters", 1
_POOLED_FRAMES = 100.0  # What the whole model's spread counts for in each parameter's own.
_WEAKEST, _STRONGEST = 1.0, 1000.0  # Limits, in frames, of what the method of moments gives.


@dataclass(frozen=True)
class Strengths:
    """The frames that the prior is worth, for each parameter."""

    means: Floats  # (gaussians, dim): tau
    variances: Floats  # (gaussians, dim): 2 alpha - 1
    weights: Floats  # (pdfs,): the sum of nu - 1
    transitions: Floats  # (transition-states,): the sum of eta - 1

    @classmethod
    def uniform(cls, model: AcousticModel, tau: float) -> "Strengths":
        """Give `tau` frames to each Gaussian, and on average to each weight and transition."""
        each = np.full(model.gaussians.means.shape, tau)
        sizes = np.diff(model.gaussians.offsets), np.diff(model.transitions.first_id)
        return cls(each, each, tau * sizes[0], tau * sizes[1])

    @classmethod
    def of_counts(cls, model: AcousticModel, pdf_counts: Floats) -> "Strengths":
        """Share out each pdf's training frames, already weighted (eqs. 38 to 43, 61 and 62).

        Kaldi keeps no counts by transition-state, so those that have the same pdf get equal shares.
        """
        gaussians, pdfs = model.gaussians, model.transitions.state_pdf
        counts = pdf_counts[gaussians.pdfs] * np.exp(gaussians.log_weights)
        each = np.repeat(counts[:, None], gaussians.dim, 1)
        return cls(each, each, pdf_counts, pdf_counts[pdfs] / np.bincount(pdfs)[pdfs])

    def save(self, path: str | Path, model: AcousticModel) -> None:
        """Write the strengths atomically."""
        arrays = {name: array.astype(np.float32) for name, array in vars(self).items()}
        io.save_arrays(path, _KIND, _VERSION, {"model": model.fingerprint}, arrays)

    @classmethod
    def load(cls, path: str | Path, model: AcousticModel) -> "Strengths":
        """Read what `save` wrote for this model."""
        _, meta, arrays = io.load_arrays(path, _KIND, _VERSION)
        if meta.get("model") != model.fingerprint:
            raise InputError(
                f"{path} is for another model than {model.name}. Run est-hyperparameters for this "
                "one, with --transform-dir only if adapt-online has it."
            )
        try:
            arrays = shaped_like(vars(cls.uniform(model, 0.0)), arrays)
            if not all(np.all((array >= 0) & (array < np.inf)) for array in arrays.values()):
                raise ValueError("a strength is negative or not finite")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: these hyperparameters are corrupt ({error})") from None
        return cls(**{name: array.astype(np.float64) for name, array in arrays.items()})


class _Spread:
    """A one-way analysis of variance: how much speakers' estimates of some parameters differ."""

    def __init__(self, *shape: int) -> None:
        self._speakers, self._n, self._nn, self._y, self._yy = np.zeros((5, *shape))

    def add(self, frames: Floats, sums: Floats) -> None:
        """Take one speaker's estimates, `sums / frames`."""
        self._speakers += frames > 0
        self._n += frames
        self._nn += frames**2
        self._y += sums
        self._yy += _ratio(sums**2, frames)

    @property
    def mean(self) -> Floats:
        """The estimates over all speakers."""
        return _ratio(self._y, self._n)

    def excess(self, variance: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the scatter beyond chance, the frames behind it, and its degrees of freedom.

        The first over the second estimates the variance between speakers, in units of one frame's
        `variance`.
        """
        freedom = np.maximum(self._speakers - 1, 0) * (variance > 0)
        scatter = _ratio(self._yy - self._y * self.mean, variance)
        return scatter - freedom, (self._n - _ratio(self._nn, self._n)) * (variance > 0), freedom


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0))


def _strength(excess: Floats, frames: Floats, less: float = 0.0) -> Floats:
    """Invert the variance between speakers, after shrinking it towards that of all rows."""
    pooled = _ratio(excess.sum(0, keepdims=True), frames.sum(0, keepdims=True))
    between = (excess + _POOLED_FRAMES * pooled) / (frames + _POOLED_FRAMES)
    return np.asarray(np.clip(1 / np.maximum(between, 1e-9) - less, _WEAKEST, _STRONGEST))


def _dirichlet_strength(spread: _Spread, rows: Ints) -> Floats:
    """A share p of a Dirichlet with total s has the variance `p (1 - p) / (s + 1)`."""
    share = spread.mean
    excess, frames, freedom = spread.excess(share * (1 - share))
    terms = np.maximum(np.bincount(rows, frames > 0), 1)
    excess, frames = (np.bincount(rows, each) / terms for each in (excess, frames - freedom))
    return _strength(excess, frames, less=1.0)


class MomentMatcher:
    """The method of moments. Speakers' statistics must give each frame to one Gaussian."""

    def __init__(self, model: AcousticModel) -> None:
        self._pdfs, self._states = model.gaussians.pdfs, model.transitions.state[1:]
        self._means, self._variances = (_Spread(*model.gaussians.means.shape) for _ in range(2))
        self._weights, self._transitions = _Spread(len(self._pdfs)), _Spread(len(self._states))
        self.num_speakers = 0

    def add(self, stats: ModelStats) -> None:
        """Take one speaker."""
        counts, arcs = stats.counts[:, None], stats.transitions[1:]
        scatter = (stats.squares - _ratio(stats.sums**2, counts)) * (counts > 1)
        self._means.add(counts, stats.sums)
        self._variances.add(np.maximum(counts - 1, 0), scatter)
        self._weights.add(row_totals(self._pdfs, stats.counts), stats.counts)
        self._transitions.add(row_totals(self._states, arcs), arcs)
        self.num_speakers += 1

    def strengths(self) -> Strengths:
        """Return the strengths under which parameters vary as much as they do between speakers.

        A mean has the variance `v / tau`, and a variance v about `2 v^2 / (2 alpha - 1)`.
        """
        within = self._variances.mean
        return Strengths(
            _strength(*self._means.excess(within)[:2]),
            _strength(*self._variances.excess(2 * within**2)[:2]),
            _dirichlet_strength(self._weights, self._pdfs),
            _dirichlet_strength(self._transitions, self._states),
        )
