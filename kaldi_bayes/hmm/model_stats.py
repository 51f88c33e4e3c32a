"""The statistics of a model's own parameters (Huo and Lee, eqs. 20 to 25 and 33 to 35)."""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import Occupancies
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.kernels.discriminative import add_moments


@dataclass(frozen=True)
class ModelStats:
    """Each Gaussian's moments, and each transition's count. State files store these names."""

    counts: Floats  # (gaussians,)
    sums: Floats  # (gaussians, dim)
    squares: Floats  # (gaussians, dim)
    transitions: Floats  # (transition-ids + 1,), or empty if they are not counted

    @classmethod
    def zeros(cls, model: AcousticModel | Gaussians) -> "ModelStats":
        """Return the statistics of no data, for a whole model or for Gaussians alone."""
        if isinstance(model, Gaussians):
            shape, ids = model.means.shape, 0
        else:
            shape, ids = model.gaussians.means.shape, len(model.transitions.pdf)
        return cls(np.zeros(shape[0]), np.zeros(shape), np.zeros(shape), np.zeros(ids))

    def add_frames(self, features: Floats, pairs: Occupancies) -> None:
        """Add one utterance's (frames, dim) features to the moments, in place."""
        features = np.ascontiguousarray(features, np.float64)
        moments = self.counts, self.sums, self.squares
        add_moments(pairs.gaussians, pairs.frames, pairs.weights, features, *moments)

    def about(self, rows: Ints, means: Floats) -> tuple[Floats, Floats]:
        """Return the sums of `o - mean` and of its square, for some Gaussians with these means."""
        sums = self.sums[rows]
        errors = sums - self.counts[rows, None] * means
        return errors, self.squares[rows] - (sums + errors) * means

    def __add__(self, other: "ModelStats") -> "ModelStats":
        return ModelStats(**{name: own + vars(other)[name] for name, own in vars(self).items()})

    def __mul__(self, weight: float) -> "ModelStats":
        return ModelStats(**{name: own * weight for name, own in vars(self).items()})
