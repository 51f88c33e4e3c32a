"""What a search scores an utterance's frames with. It works out only the pdfs that it reaches."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.gaussians import Whitened
from kaldi_bayes.kernels.likelihoods import Streams
from kaldi_bayes.kernels.simd import LANES

LARGEST_FEATURE = 1e5  # Beyond it, a frame's cost is rounded by more than any beam.


@dataclass(frozen=True)
class FrameScores:
    """A sum over one or two streams, each with a weight, Gaussians and (frames, dim) features."""

    streams: tuple[tuple[float, Whitened, Floats], ...]

    @classmethod
    def of(cls, gaussians: Whitened, features: Floats) -> "FrameScores":
        """Return the scores of one stream."""
        return cls(((1.0, gaussians, features),))

    def __post_init__(self) -> None:
        if not all(np.abs(features).max() < LARGEST_FEATURE for _, _, features in self.streams):
            raise UtteranceError("the features are too large to have a likelihood")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of frames and of pdfs."""
        _, gaussians, features = self.streams[0]
        return len(features), len(gaussians.offsets) - 1

    def times(self, scale: float) -> Streams:
        """Return the form that kernels take, for a multiple of the log-likelihoods."""
        parts = []
        for weight, g, features in self.streams:
            by_dimension = np.zeros((features.shape[1], len(features) + LANES), np.float32)
            by_dimension[:, : len(features)] = features.T
            parts.append((scale * weight, by_dimension, g[:]))
        return parts[0], parts[1] if parts[1:] else (0.0, *parts[0][1:])
