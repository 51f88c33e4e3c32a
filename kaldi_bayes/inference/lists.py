"""Hypotheses that come as a list rather than a lattice."""

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.inference.streams import Utterance


def utterance_of_list(
    features: ArrayLike,
    alignments: ArrayLike,
    graph_costs: ArrayLike,
    acoustic_costs: ArrayLike,
    transform: ArrayLike | None = None,
) -> Utterance:
    """Return an utterance whose lattice has one path for each hypothesis, labelled by its rank."""
    try:
        tids = np.asarray(alignments)
    except ValueError:
        raise UtteranceError("the hypotheses differ in their numbers of frames") from None
    if tids.ndim != 2 or not tids.size or tids.dtype.kind not in "iu":
        raise UtteranceError(f"expected (n, frames) transition-ids, not {tids.shape} {tids.dtype}")
    costs = [np.asarray(each, np.float64) for each in (graph_costs, acoustic_costs)]
    if not all(each.shape == (len(tids),) and np.isfinite(each).all() for each in costs):
        raise UtteranceError(f"each of {len(tids)} hypotheses needs two finite costs")
    matrix = None if transform is None else np.asarray(transform, np.float32)
    lattice = NBest.of_alignments(tids, *costs).lattice
    return Utterance(np.asarray(features, np.float32), lattice, matrix)


def aligned(
    features: ArrayLike, alignment: ArrayLike, transform: ArrayLike | None = None
) -> Utterance:
    """Return an utterance whose one hypothesis has these (frames,) transition-ids."""
    return utterance_of_list(features, np.asarray(alignment)[None], [0.0], [0.0], transform)


def costs_in_order(utterance: Utterance, rescored: SortedLattice) -> Floats:
    """Return the acoustic cost of each hypothesis of a list, from the lattice that rescoring gave.

    If only the N best were kept, the others move by the largest rise among those.
    """
    size = int(utterance.lattice.word.max())
    before, after = NBest.of(utterance.lattice, size, 1.0), NBest.of(rescored, size, 1.0)
    costs = np.empty(size)
    costs[np.concatenate(before.words()) - 1] = before.acoustic_costs
    kept = np.concatenate(after.words()) - 1
    costs += np.max(after.acoustic_costs - costs[kept])
    costs[kept] = after.acoustic_costs
    return costs
