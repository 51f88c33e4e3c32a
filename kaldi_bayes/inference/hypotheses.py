"""What every method works with: hypotheses to score, and the form of its result."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.cells import Cells, CellScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.hmm.paths import FixedPaths, HmmPaths, LatticeCells, Paths, StatePosteriors
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import Statistics

Beliefs = tuple[TransformMixture, ...]  # one for each stream

UNUSABLE = (UtteranceError, np.linalg.LinAlgError)  # These fail one utterance, and not the run.

# A shared transform fits the hypotheses that it came from, so it overstates how far the others are
# behind. It ranks them with this share of the acoustic scale.
_RANKING = 0.7


@dataclass(frozen=True)
class Scored:
    """What each stream says of some cells, and the weighted sum of their log-likelihoods."""

    streams: tuple[CellScores, ...]
    loglikes: Floats  # (cells,)

    @classmethod
    def of(cls, scores: Sequence[CellScores], weights: Sequence[float]) -> "Scored":
        """Combine the streams."""
        terms = [np.float32(w) * s.loglikes for w, s in zip(weights, scores, strict=True)]
        return cls(tuple(scores), np.sum(terms, axis=0))


@dataclass(frozen=True)
class Rescored:
    """An utterance's hypotheses with their new acoustic costs, and what adapting to them needs."""

    lattice: SortedLattice
    scores: Scored
    # Each cell's occupancy: by the best hypothesis if given True, or else averaged over all.
    occupancy: Callable[[bool], Floats]
    priors: Beliefs = ()  # what was believed before this utterance
    shared: Beliefs = ()  # the posterior that gave `scores`, if one did
    streams: tuple[Stream, ...] = ()  # with the weights that they had, if the speech set those
    tallies: Counter[str] = field(default_factory=Counter)  # for the log, such as ML backing off


class Method(Protocol):
    """A way to score hypotheses. `methods.METHODS` lists them."""

    def rescore(self, utterance: Utterance) -> Rescored:
        """Score an utterance's hypotheses, with nothing known of its speaker."""


def make_paths(model: AcousticModel, alignments: Ints, options: RescoreOptions) -> Paths:
    """Return the state sequences open to hypotheses that have these (n, frames) alignments."""
    if options.realign:
        return HmmPaths(model, alignments, options.band)
    return FixedPaths(model, alignments)


class Candidates:
    """A lattice's N best word sequences, ready to be aligned.

    If the lattice was `adapted`, only the first `options.depth` are scored. The rest keep their
    place in the lattice: their scores move as the median one does.
    """

    def __init__(
        self,
        model: AcousticModel,
        lattice: SortedLattice,
        options: RescoreOptions,
        adapted: bool = False,
    ) -> None:
        self._model, self._options = model, options
        self._nbest = NBest.of(lattice, options.n, options.acwt * (_RANKING if adapted else 1))
        self.nbest = self._nbest.head(
            min(len(self._nbest), options.depth if adapted else options.n)
        )
        self.alignments = self.nbest.alignments()

    def __len__(self) -> int:
        return len(self.nbest)

    @cached_property
    def paths(self) -> Paths:
        """The state sequences of all the hypotheses."""
        return make_paths(self._model, self.alignments, self._options)

    def paths_of(self, hypothesis: int) -> Paths:
        """Return the state sequences of one hypothesis, on cells of its own."""
        return make_paths(self._model, self.alignments[hypothesis, None], self._options)

    def result(self, scores: Scored, states: StatePosteriors, loglikes: Floats) -> Rescored:
        """Return the list as a lattice in which each hypothesis has its final log-likelihood."""
        joint = self._options.acwt * loglikes - self.nbest.graph_costs

        def occupancy(best_only: bool) -> Floats:
            if best_only:
                return states.occupancy(int(joint.argmax()), len(scores.loglikes))
            posteriors = np.exp(joint - np.logaddexp.reduce(joint))
            return states.mean_occupancy(posteriors, len(scores.loglikes))

        rest = self._nbest.acoustic_costs[len(self) :]
        rest = rest - np.median(loglikes + self.nbest.acoustic_costs)
        lattice = self._nbest.to_lattice(np.concatenate([-loglikes, rest]))
        return Rescored(lattice, scores, occupancy, tallies=Counter(hypotheses=len(self)))


@dataclass(frozen=True)
class ListState:
    """An N-best list after its first E step."""

    utterance: Utterance
    candidates: Candidates
    scores: Scored
    states: StatePosteriors
    first_stats: Statistics  # of the first hypothesis
    priors: Beliefs
    shared: Beliefs  # the posteriors that gave `scores`
    tallies: Counter[str]  # for the log; a method may add its own
    is_near: bool = False  # whether `shared` is of this same speech, and so like each posterior


def rescore_with(
    score: Callable[[Cells], Scored],
    model: AcousticModel,
    utterance: Utterance,
    options: RescoreOptions,
) -> Rescored:
    """Score all hypotheses under one model: the whole lattice, or its N best for a list."""
    if options.is_listed:
        candidates = Candidates(model, utterance.lattice, options)
        scores = score(candidates.paths.cells)
        states = candidates.paths.align(scores.loglikes, options.tolerance)
        return candidates.result(scores, states, states.loglikes)
    arcs = utterance.arcs(model)
    scores = score(arcs.cells)
    return whole_result(arcs, arcs.rescored(scores.loglikes), scores, options.acwt)


def whole_result(
    arcs: LatticeCells, rescored: SortedLattice, scores: Scored, acwt: float
) -> Rescored:
    """Return the result for a lattice that keeps its arcs, and has its final costs."""

    def occupancy(best_only: bool) -> Floats:
        if not best_only:
            return arcs.occupancy(rescored.arc_posteriors(acwt)[0])
        on_path = np.zeros(len(rescored.src))
        on_path[rescored.best_path(acwt)] = 1
        return arcs.occupancy(on_path)

    return Rescored(rescored, scores, occupancy)
