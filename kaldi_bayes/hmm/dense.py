"""Every pdf's log-likelihood at every frame, which a decoder needs.

A Gaussian's log-density is linear in `[x, x^2, 1]`, so all of them are one matrix product.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.kernels.likelihoods import add_mixtures
from kaldi_bayes.kernels.simd import LANES

# One product, of this many frames by about this many Gaussians, stays in the processor's cache.
_FRAMES, _GAUSSIANS = 256, 512
_LARGEST_FEATURE = 1e5  # Beyond it, a frame's cost is rounded by more than any beam.


@dataclass(frozen=True)
class DenseScorer:
    """Gaussian mixtures as weights on `[x, x^2, 1]`."""

    offsets: Ints  # (pdfs + 1,)
    weights: Floats  # (gaussians, 2 * dim + 1)
    centre: Floats  # (dim,). x is measured from here, which keeps float32 exact enough.

    @classmethod
    def of(cls, gaussians: Gaussians, means: Floats | None = None) -> "DenseScorer":
        """Return the scorer of these Gaussians, or of the same with other `means`."""
        means, dim = (gaussians.means if means is None else means).astype(np.float32), gaussians.dim
        centre = means[:: max(1, len(means) // 256)].mean(0)
        means -= centre
        weights = np.empty((len(means), 2 * dim + 1), np.float32)
        np.multiply(means, gaussians.inv_vars32, out=weights[:, :dim])
        np.multiply(gaussians.inv_vars32, np.float32(-0.5), out=weights[:, dim:-1])
        weights[:, -1] = gaussians.log_consts - np.einsum("gd,gd->g", means, weights[:, :dim]) / 2
        return cls(gaussians.offsets, weights, centre)

    def add_to(self, loglikes: Floats, features: Floats, weight: float) -> None:
        """Add `weight` times the log-likelihoods of (frames, dim) features to (frames, pdfs)."""
        offsets, centred = self.offsets, features.astype(np.float32) - self.centre
        ends = np.searchsorted(offsets, np.arange(0, offsets[-1], _GAUSSIANS))
        ends = np.unique(np.append(ends, len(offsets) - 1)).tolist()
        room = np.empty(np.diff(offsets[ends]).max() * _FRAMES, np.float32)
        for start in range(0, len(features), _FRAMES):
            x = centred[start : start + _FRAMES].T
            terms = np.zeros((self.weights.shape[1], x.shape[1] + -x.shape[1] % LANES), np.float32)
            terms[:-1, : x.shape[1]], terms[-1] = np.concatenate([x, x * x]), 1
            for first, last in pairwise(ends):
                rows = self.weights[offsets[first] : offsets[last]]
                scores = room[: len(rows) * terms.shape[1]].reshape(len(rows), -1)
                np.matmul(rows, terms, out=scores)
                add_mixtures(scores, offsets[first : last + 1], weight, loglikes, start, first)


@dataclass(frozen=True)
class FrameScores:
    """One utterance's log-likelihoods, which are worked out as they are wanted.

    They are a weighted sum over streams, each with its scorer and its (frames, dim) features.
    """

    streams: tuple[tuple[float, DenseScorer, Floats], ...]

    @classmethod
    def of(cls, scorer: DenseScorer, features: Floats) -> "FrameScores":
        """Return the scores of one stream."""
        return cls(((1.0, scorer, features),))

    def __post_init__(self) -> None:
        if not all(np.abs(features).max() < _LARGEST_FEATURE for _, _, features in self.streams):
            raise UtteranceError("the features are too large to have a likelihood")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of frames and of pdfs."""
        _, scorer, features = self.streams[0]
        return len(features), len(scorer.offsets) - 1

    def chunks(self, size: int = 2048) -> Iterator[Floats]:
        """Yield the rows, `size` at a time. Each chunk overwrites the last."""
        frames, num_pdfs = self.shape
        room = np.empty((min(size, frames), num_pdfs), np.float32)
        for start in range(0, frames, size):
            loglikes = room[: frames - start]
            loglikes[:] = 0
            for weight, scorer, features in self.streams:
                scorer.add_to(loglikes, features[start : start + size], weight)
            yield loglikes
