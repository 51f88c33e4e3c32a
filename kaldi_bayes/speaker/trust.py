"""How much each frame, and each utterance, may say about its speaker.

A recording can hold silence, noise, music, a click or another voice. The model explains all that
as some sequence of phones, and a transform that is fitted to it harms the speaker's real speech.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import CellScores
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.settings import constants

log = logging.getLogger(__name__)

_DULL = 0.2  # A frame that counts for less is part of no ordinary pause.
_named: ContextVar[set[str]] = ContextVar("discounted")


def frame_loglikes(scores: CellScores, occupancy: Floats, frames: int) -> Floats:
    """Return each frame's log-likelihood, averaged over its cells by their occupancies."""
    cells = np.flatnonzero(occupancy)
    weighted = occupancy[cells] * scores.loglikes[cells]
    return np.bincount(scores.cells.frames(cells), weighted, frames).astype(np.float64)


def frame_trust(
    transitions: Transitions, gaussians: Gaussians, alignment: Ints, loglikes: Floats
) -> Floats:
    """Return a weight for each frame of an alignment, given its log-likelihood under `gaussians`.

    Ordinary speech has 1. A frame that no Gaussian comes near has 0, and the frames of a phone that
    lasts too long share the weight of the longest that speech has.
    """
    furthest = constants.OUTLYING * max(gaussians.dim, constants.FEWEST_DIMENSIONS)
    is_near = loglikes > usual_loglike(gaussians) - furthest
    return np.asarray(is_near * length_weights(transitions, alignment))


def usual_loglike(gaussians: Gaussians) -> float:
    """Return about the log-likelihood of a frame that the model explains well."""
    return float(gaussians.log_consts[:: 1 + len(gaussians) // 500].mean() - gaussians.dim / 2)


def length_weights(transitions: Transitions, alignment: Ints) -> Floats:
    """Return 1 for each frame, or less if its phone lasts longer than any in speech."""
    phones = transitions.state_phone[transitions.state[alignment]]
    return np.asarray(np.minimum(1, constants.LONGEST_PHONE / _run_lengths(phones)))


def without_gross_faults(
    model: AcousticModel, scores: CellScores, occupancy: Floats, alignment: Ints, key: str
) -> Floats:
    """Return cells' occupancies, less only those frames that `name_discounts` names.

    It is for the papers' methods and the filters, which must count ordinary speech and pauses in
    full, as the papers and Kaldi do.
    """
    loglikes = frame_loglikes(scores, occupancy, len(alignment))
    weights = frame_trust(model.transitions, model.gaussians, alignment, loglikes)
    if (weights >= _DULL).all():
        return occupancy
    name_discounts(key, weights, 1.0)
    return by_frame(scores, occupancy, np.where(weights < _DULL, weights, 1))


def by_frame(scores: CellScores, occupancy: Floats, frame_weights: Floats) -> Floats:
    """Return cells' occupancies, with a weight on each frame."""
    cells, weighted = np.flatnonzero(occupancy), occupancy.copy()
    weighted[cells] *= frame_weights[scores.cells.frames(cells)]
    return weighted


def novelty(transitions: Transitions, alignment: Ints) -> Floats:
    """Return what each frame adds to the others of its visit to a state. One of three has 1."""
    correlation, lengths = constants.FRAME_CORRELATION, _run_lengths(transitions.state[alignment])
    return (1 + 2 * correlation) / (1 + (lengths - 1) * correlation)


def utterance_trust(strays: Floats, typical: float) -> float:
    """Return an utterance's weight, from its `SpeakerStats.strays` and its speaker's typical ratio.

    The weight falls faster than the pull grows, so a wild utterance does less than a mild one.
    """
    size, expected = strays  # By chance, the size varies as a chi-squared variable does.
    limit = max(typical, constants.STEADIEST) * (
        constants.STRAYING * expected + 3 * np.sqrt(2 * expected) + 1
    )
    return float(limit / size) ** 4 if size > limit else 1.0


def name_discounts(key: str, frame_weights: Floats, weight: float) -> None:
    """Log what counts for much less than speech does. An ordinary pause is not worth a line."""
    outlying = np.sum(frame_weights == 0)
    dull = np.sum((frame_weights > 0) & (frame_weights < _DULL))
    causes = {
        f"{outlying} frames are unlike any speech": outlying,
        f"{dull} frames hold one sound for too long, as silence and noise do": dull,
        f"it is unlike the speaker's other speech, and counts for {weight:.2f}": weight < 0.5,
    }
    if found := [cause for cause, holds in causes.items() if holds]:
        log.info("Discounting %s: %s.", key, "; ".join(found))
        _named.get(set()).add(key)


@contextmanager
def discounts() -> Iterator[set[str]]:
    """Yield a set that gets the key of each utterance that is discounted inside the block."""
    token = _named.set(set())
    try:
        yield _named.get()
    finally:
        _named.reset(token)


def _run_lengths(labels: Ints) -> Ints:
    """Return, for each label, the length of the run of equal labels that it is in."""
    runs = np.cumsum(np.diff(labels, prepend=-1) != 0)
    return np.asarray(np.bincount(runs)[runs])
