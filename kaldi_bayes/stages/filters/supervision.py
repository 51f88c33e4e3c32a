"""Lattices, alignments or posteriors, as the statistics that they give under a belief."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from kaldi_bayes import io, ragged
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.inference.hypotheses import Beliefs, Scored
from kaldi_bayes.inference.lists import utterance_of_list
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.speaker.trust import without_gross_faults
from kaldi_bayes.stages.filters.reading import Given
from kaldi_bayes.transforms.statistics import Statistics

Expectation = Callable[[Beliefs], Statistics]  # The E step for one utterance.


def _trusted(
    method: LowerBound, utterance: Utterance, best: Ints, scores: Scored, occupancy: Floats
) -> Statistics:
    kept = without_gross_faults(method.model, scores.streams[0], occupancy, best, utterance.key)
    return method.statistics(utterance, scores, kept)


def _of_lattice(method: LowerBound, utt: str, speech: Given, lattice: io.Lattice) -> Expectation:
    features, transform = speech
    utterance = Utterance(features, SortedLattice.of(lattice), transform, utt)
    utterance.check(method.model)

    def expect(beliefs: Beliefs) -> Statistics:
        scores, occupancy = method.supervision.align(method, utterance, beliefs)
        return _trusted(method, utterance, utterance.best_alignment, scores, occupancy)

    return expect


def _of_posterior(
    method: LowerBound, utt: str, speech: Given, posterior: io.Posterior
) -> Expectation:
    features, transform = speech
    frames, transitions = len(posterior.offsets) - 1, method.model.transitions
    if frames != len(features):
        raise UtteranceError(f"this has {frames} frames, but the features have {len(features)}")
    if not (posterior.weights.any() and np.isfinite(posterior.weights).all()):
        raise UtteranceError("the weights are all 0, or not finite")
    if posterior.weights.min() < 0:
        raise UtteranceError("a weight is negative")
    transitions.check(posterior.ids)
    # An utterance has hypotheses. Nothing reads these: the occupancies are given.
    utterance = utterance_of_list(features, [posterior.ids], [0], [0], transform)
    utterance = replace(utterance, key=utt)
    firsts = posterior.ids[np.minimum(posterior.offsets[:-1], len(posterior.ids) - 1)]
    pdfs = transitions.pdf[posterior.ids]
    cells, visited = Cells.covering(pdfs, ragged.row_numbers(posterior.offsets))
    occupancy = np.bincount(visited, posterior.weights, len(cells)).astype(np.float64)

    def expect(beliefs: Beliefs) -> Statistics:
        return _trusted(
            method, utterance, firsts, method.score(cells, utterance, beliefs), occupancy
        )

    return expect


def _of_alignment(method: LowerBound, utt: str, speech: Given, tids: Ints) -> Expectation:
    method.model.check_path(tids)
    certain = io.Posterior(np.arange(len(tids) + 1), tids, np.ones(len(tids)))
    return _of_posterior(method, utt, speech, certain)


_KINDS: dict[str, tuple[io.Codec[Any], Callable[[LowerBound, str, Given, Any], Expectation]]] = {
    "lattice": (io.LATTICE, _of_lattice),
    "1best": (io.LATTICE, _of_lattice),
    "alignment": (io.INT_VECTOR, _of_alignment),
    "posterior": (io.POSTERIOR, _of_posterior),
}


class Supervision:
    """A table of one of the kinds that `--supervision` names. Each key may be read once."""

    def __init__(self, rspecifier: str, kind: str, method: LowerBound, files: ExitStack) -> None:
        codec, self._prepare = _KINDS[kind]
        self._name, self._method = rspecifier, method
        self._table = files.enter_context(io.RandomAccessTable(rspecifier, codec, once=True))

    def of(self, utt: str, speech: Given) -> Expectation:
        """Return an utterance's E step, or raise UtteranceError."""
        value = self._table[utt]
        try:
            return self._prepare(self._method, utt, speech, value)
        except UtteranceError as error:
            raise UtteranceError(f"{self._name}, key {utt}: {error}") from None
