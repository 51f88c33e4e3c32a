"""Find the training utterances that are not the speech that their alignments say they are.

Noise, digital zeros or one wild frame can outweigh all the rest of a speaker's statistics. Training
has speech to spare, so it leaves out the whole utterance.
"""

from collections.abc import Mapping

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.settings import constants
from kaldi_bayes.speaker import trust

# Nats a frame, for each dimension, by which an utterance may fit worse than its speaker's median.
_FURTHEST_BEHIND = 0.35


def fit_of(model: AcousticModel, features: Floats, alignment: Ints) -> float:
    """Return the mean log-likelihood of a frame along an alignment, less that of usual speech.

    A long pause counts only as much as the longest phone, so that it cannot hide the rest.
    """
    gaussians = model.gaussians
    cells, visited = Cells.covering(model.transitions.pdf[alignment], np.arange(len(alignment)))
    loglikes = cells.score(gaussians, features).loglikes[visited].astype(np.float64)
    weights = trust.length_weights(model.transitions, alignment)
    return float(
        np.nan_to_num(weights @ loglikes / weights.sum(), nan=-np.inf)
    ) - trust.usual_loglike(gaussians)


def misfits(fits: Mapping[str, float], dim: int) -> dict[str, str]:
    """Return why each of one speaker's utterances is to be left out, given the `fit_of` each."""
    size = max(dim, constants.FEWEST_DIMENSIONS)
    causes = {
        utt: "it is unlike any speech" for utt in fits if fits[utt] < -constants.OUTLYING * size
    }
    if rest := {utt: fit for utt, fit in fits.items() if utt not in causes}:
        middle = np.quantile(list(rest.values()), 0.5, method="higher")
        for utt, fit in rest.items():
            if middle - fit > _FURTHEST_BEHIND * size:
                causes[utt] = (
                    f"it fits worse than its speaker's others, by {middle - fit:.0f} nats a frame"
                )
    return causes
