"""How well aligned speech fits its transcript.

A likelihood says more about the voice and the noise than about the words. So each frame's is
compared with that under a background model, which knows all the phones but not their order. Only
frames that fall short of it count: how far the others exceed it depends on what their phones are.
"""

from dataclasses import dataclass

import numpy as np

from kaldi_bayes.arrays import Floats


@dataclass(frozen=True)
class Fit:
    """Means over frames, in nats."""

    overall: float  # the log-likelihood less the background's, where that is negative
    worst: float  # the same over the worst stretch
    worst_start: int  # that stretch's first frame
    loglike: float  # along the alignment, with any Jacobian

    @classmethod
    def of(cls, loglikes: Floats, background: Floats, stretch: int) -> "Fit":
        """Sum up an utterance's frames. A `stretch` is a number of them."""
        ratios = np.minimum(loglikes - background, 0)
        size, sums = min(stretch, len(ratios)), np.append(0, np.cumsum(ratios))
        means = (sums[size:] - sums[:-size]) / size
        return cls(float(ratios.mean()), means.min(), int(means.argmin()), float(loglikes.mean()))
