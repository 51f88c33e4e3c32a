"""Incremental Bayesian inference: the strategies of Yu and Gales, section IV."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.inference.hypotheses import Beliefs, Rescored, rescore_with
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.io.container import Arrays, prefixed, within
from kaldi_bayes.online.history import History
from kaldi_bayes.settings.speakers import IncrementalOptions
from kaldi_bayes.speaker.blocks import UtteranceBlock
from kaldi_bayes.speaker.model import SpeakerModel
from kaldi_bayes.speaker.state import State
from kaldi_bayes.speaker.statistics import SpeakerStats


class Incremental(UtteranceBlock, State):
    """Strategy 3: earlier hypotheses and occupancies are fixed, so only their sum is kept."""

    def __init__(self, model: SpeakerModel, options: IncrementalOptions) -> None:
        super().__init__(model.method)
        self._model, self._bound, self._options = model, model.method, options
        self._weight = model.options.hypothesis_weight
        self.histories = [History(model.stranger, options)]  # Best first; strategy 1 has several.

    def score(self, utterance: Utterance) -> Rescored:
        """See `State.score`."""
        return self.histories[0].rescore(utterance)

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`."""
        result, history = self.score(utterance), self.histories[0]
        self.histories = [history.plus(history.of_result(utterance, result).weighted(self._weight))]
        return result

    def learn(self, utterance: Utterance) -> None:
        """See `State.learn`."""
        utterance.check(self._bound.model)
        self.histories = [history.after(utterance, 1.0) for history in self.histories]

    def export(self, path: str | Path) -> None:
        """See `State.export`. Of a SAT system's two streams, this is that of `final.mdl`."""
        self.histories[0].speaker.export(Path(path))

    @property
    def identity(self) -> dict[str, Any]:
        """See `State.identity`."""
        return self._model.identity(self._options.strategy)

    def _arrays(self) -> Arrays:
        arrays: Arrays = {"count": np.array(len(self.histories))}
        for number, history in enumerate(self.histories):
            arrays |= prefixed(str(number), history.to_arrays())
        return arrays

    def _restore(self, arrays: Arrays) -> None:
        numbers = range(max(1, int(arrays["count"])))
        self.histories = [self.histories[0].restored(within(str(n), arrays)) for n in numbers]


class Thresholded(Incremental):
    """The usual scheme: one estimate from earlier speech, and none until there is enough of it."""

    def score(self, utterance: Utterance) -> Rescored:
        """See `State.score`."""
        method, speaker, options = self._bound, self.histories[0].speaker, self._bound.options
        utterance.check(method.model)
        frames = sum(each.count.sum() for each in speaker.known.transforms[:1])
        beliefs = speaker.beliefs if frames / options.stats_weight >= options.min_count else ()
        result = rescore_with(
            lambda cells: method.score(cells, utterance, beliefs, mapped=True),
            method.model,
            utterance,
            options,
        )
        return replace(result, shared=beliefs)

    def _posteriors(self, utterance: Utterance, result: Rescored) -> Beliefs:
        return result.shared or tuple(each.prior.distribution for each in self._bound.streams)


class Realigning(Incremental):
    """Strategy 2: earlier hypotheses are fixed, and are aligned again after each utterance."""

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`."""
        result, history = self.score(utterance), self.histories[0]
        (_, best), *_ = _best(utterance, result, 1, self._bound.options.acwt)
        self.histories = [history.after(best, self._weight, result.shared)]
        return result


class Beam(Incremental):
    """Strategy 1: no hypothesis is fixed. The search over joint hypotheses keeps the best few.

    That search gives one hypothesis for each utterance, but a lattice needs scores for the others
    too. So each utterance is then rescored given the winner's hypotheses for all the rest, aligned
    under the winner's posteriors. Forgetting runs both ways from it.
    """

    looks_ahead = True

    def __init__(self, model: SpeakerModel, options: IncrementalOptions) -> None:
        super().__init__(model, options)
        self._observed = 0  # How many of the winner's last utterances are yet to be rescored.
        self._stats: list[SpeakerStats] = []

    def observe(self, utterance: Utterance) -> None:
        """See `State.observe`."""
        width, candidates = self._options.num_histories, []
        for history in self.histories:
            result = history.rescore(utterance)
            for score, path in _best(utterance, result, width, self._bound.options.acwt):
                candidates.append((history.score + score, history, path, result.shared))
        candidates.sort(key=lambda candidate: -candidate[0])
        self.histories = [
            replace(history.after(path, self._weight, shared), score=score)
            for score, history, path, shared in candidates[:width]
        ]
        self._observed += 1

    def end_pass(self) -> None:
        """See `State.end_pass`."""
        winner = self.histories[0]
        self._stats = [winner.of_alignment(u) for u in winner.spoken]

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`. Utterances come in the order in which they were observed."""
        winner, own = self.histories[0], len(self._stats) - self._observed
        if self._observed and np.array_equal(winner.spoken[own].features, utterance.features):
            self._observed -= 1
        else:  # It could not be observed, so it is not among the winner's.
            return self.score(utterance)
        forgetting = self._options.forgetting
        others = (
            stats.weighted(winner.weights[i] * forgetting ** (abs(i - own) - 1))
            for i, stats in enumerate(self._stats)
            if i != own
        )
        return winner.with_transforms(sum(others, SpeakerStats())).rescore(utterance)


def _best(
    utterance: Utterance, result: Rescored, n: int, acwt: float
) -> list[tuple[float, Utterance]]:
    """Return the `n` best hypotheses: each one's score, and the utterance with it alone."""
    nbest = NBest.of(result.lattice, n, acwt)
    scores = -(nbest.graph_costs + acwt * nbest.acoustic_costs)
    lattices = (aligned(utterance.features, tids).lattice for tids in nbest.alignments())
    paths = (replace(utterance, lattice=lattice) for lattice in lattices)
    return list(zip(scores.tolist(), paths, strict=True))
