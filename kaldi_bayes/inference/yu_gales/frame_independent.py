"""The frame-independent approximation, which scores every hypothesis with one fixed model."""

from collections.abc import Callable, Sequence

import numpy as np

from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.inference.hypotheses import Rescored, Scored, rescore_with
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.mixture import TransformMixture


def predictive_gaussians(
    family: Mllr, belief: TransformMixture, mapped: Callable[[Gaussians], Gaussians] | None = None
) -> Gaussians:
    """Return the predictive distribution (Yu and Gales, eq. 28), with its means `mapped`.

    Each Gaussian becomes one for each component of the belief.
    """
    parts = [family.adapt(c.mean, c.row_covariance, predictive=True) for c in belief.components]
    parts = parts if mapped is None else [mapped(part) for part in parts]
    log_weights = (family.gaussians.log_weights[:, None] + belief.log_weights).ravel()
    means = np.stack([part.means for part in parts], 1).reshape(len(log_weights), -1)
    inv_vars = np.stack([part.inv_vars for part in parts], 1).reshape(means.shape)
    return Gaussians(family.gaussians.offsets * len(parts), log_weights, means, inv_vars)


class FrameIndependent:
    """The transform is drawn from its prior anew at each frame (Yu and Gales, eq. 27)."""

    def __init__(self, streams: Sequence[Stream], options: RescoreOptions) -> None:
        self._options = options
        self._parts = [
            (stream, predictive_gaussians(stream.family, stream.prior.distribution, stream.mapped))
            for stream in streams
            if isinstance(stream.family, Mllr)
        ]
        if not self._parts:
            raise InputError(
                f"--method=fi needs a prior over mllr transforms, and {streams[0].prior.name} is "
                "over fmllr."
            )

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Method.rescore`."""
        model = self._parts[0][0].model
        utterance.check(model)
        weights = np.array([stream.weight for stream, _ in self._parts])

        def score(cells: Cells) -> Scored:
            scores = [cells.score(g, stream.features(utterance)) for stream, g in self._parts]
            return Scored.of(scores, (weights / weights.sum()).tolist())

        return rescore_with(score, model, utterance, self._options)
