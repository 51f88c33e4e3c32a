"""Incremental Bayesian inference: the strategies of Yu and Gales, section IV."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.inference.blocks import UtteranceBlock
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.search import Beliefs, Rescored, rescore_with
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.io.container import Arrays, prefixed, within
from kaldi_bayes.online.history import Evidence, History, weighted_sum
from kaldi_bayes.online.state import State
from kaldi_bayes.settings.incremental import IncrementalOptions
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.statistics import Statistics


class Incremental(UtteranceBlock, State):
    """Strategy 3: earlier hypotheses and occupancies are fixed, so only their sum is kept."""

    def __init__(self, method: LowerBound, options: IncrementalOptions) -> None:
        super().__init__(method)
        self._bound, self._options, self._evidence = method, options, Evidence(method, options)
        self.histories = [History(self._evidence)]  # Best first; only strategy 1 has several.

    def score(self, utterance: Utterance) -> Rescored:
        """See `State.score`."""
        return self.histories[0].rescore(utterance)

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`."""
        result = self.score(utterance)
        stats = self._evidence.of_result(utterance, result)
        (best,) = NBest.of(result.lattice, 1, self._bound.options.acwt).alignments()
        self.histories = [self.histories[0].plus(stats, self._evidence.hypothesis_weight, best)]
        return result

    def learn(self, utterance: Utterance) -> None:
        """See `State.learn`."""
        utterance.check(self._bound.model)
        self.histories = [history.after(utterance, 1.0) for history in self.histories]

    def export(self, path: str | Path) -> None:
        """See `State.export`. Of a SAT system's two streams, this is that of `final.mdl`."""
        stream, beliefs = self._bound.streams[0], self.histories[0].beliefs
        transform = (beliefs[0] if beliefs else stream.prior.distribution).likeliest.mean
        if isinstance(stream.family, Mllr):
            gaussians = stream.mapped(stream.family.adapt(transform))
            replace(stream.model, gaussians=gaussians).save(Path(path))
        else:
            io.write_object(Path(path), io.MATRIX, transform[0].astype(np.float32))

    @property
    def identity(self) -> dict[str, Any]:
        """See `State.identity`."""
        streams = self._bound.streams
        return {
            "method": f"incremental, strategy {self._options.strategy}",
            "model and form of transform": [each.prior.space.fingerprint for each in streams],
            "use of given fMLLR transforms": streams[0].prior.after_fmllr,
            "use of an utterance-level term": bool(self._evidence.terms),
        }

    def _arrays(self) -> Arrays:
        arrays: Arrays = {"count": np.array(len(self.histories))}
        for number, history in enumerate(self.histories):
            arrays |= prefixed(str(number), history.to_arrays())
        return arrays

    def _restore(self, arrays: Arrays) -> None:
        numbers = range(max(1, int(arrays["count"])))
        self.histories = [
            History.from_arrays(self._evidence, within(str(number), arrays)) for number in numbers
        ]


class Thresholded(Incremental):
    """The usual scheme: one estimate from earlier speech, and none until there is enough of it."""

    def score(self, utterance: Utterance) -> Rescored:
        """See `State.score`."""
        method, history, options = self._bound, self.histories[0], self._bound.options
        utterance.check(method.model)
        frames = history.total[0].count.sum() / options.stats_weight if history.total else 0
        beliefs = history.beliefs if frames >= options.min_count else ()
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
        self.histories = [history.after(best, self._evidence.hypothesis_weight, result.shared)]
        return result


class Beam(Incremental):
    """Strategy 1: no hypothesis is fixed. The search over joint hypotheses keeps the best few.

    That search gives one hypothesis for each utterance, but a lattice needs scores for the others
    too. So each utterance is then rescored given the winner's hypotheses for all the rest, aligned
    under the winner's posteriors. Forgetting runs both ways from it.
    """

    passes = 1
    looks_ahead = True

    def __init__(self, method: LowerBound, options: IncrementalOptions) -> None:
        super().__init__(method, options)
        self._observed = 0  # How many of the winner's last utterances are yet to be rescored.
        self._stats: list[Statistics] = []

    def observe(self, utterance: Utterance) -> None:
        """See `Block.observe`."""
        width, candidates = self._options.num_histories, []
        for history in self.histories:
            result = history.rescore(utterance)
            for score, path in _best(utterance, result, width, self._bound.options.acwt):
                candidates.append((history.score + score, history, path, result.shared))
        candidates.sort(key=lambda candidate: -candidate[0])
        self.histories = [
            replace(history.after(path, self._evidence.hypothesis_weight, shared), score=score)
            for score, history, path, shared in candidates[:width]
        ]
        self._observed += 1

    def end_pass(self) -> None:
        """See `Block.end_pass`."""
        winner = self.histories[0]
        self._stats = [self._evidence.of_alignment(u, winner.beliefs) for u in winner.spoken]

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Block.rescore`. Utterances come in the order in which they were observed."""
        winner, own = self.histories[0], len(self._stats) - self._observed
        if self._observed and np.array_equal(winner.spoken[own].features, utterance.features):
            self._observed -= 1
        else:  # It could not be observed, so it is not among the winner's.
            return self.score(utterance)
        forgetting = self._options.forgetting
        others = weighted_sum(
            (winner.weights[i] * forgetting ** (abs(i - own) - 1), stats)
            for i, stats in enumerate(self._stats)
            if i != own
        )
        return winner.with_total(others).rescore(utterance)


def _best(
    utterance: Utterance, result: Rescored, n: int, acwt: float
) -> list[tuple[float, Utterance]]:
    """Return the `n` best hypotheses: each one's score, and the utterance with it alone."""
    nbest = NBest.of(result.lattice, n, acwt)
    scores = -(nbest.graph_costs + acwt * nbest.acoustic_costs)
    paths = (aligned(utterance.features, tids, utterance.transform) for tids in nbest.alignments())
    return list(zip(scores.tolist(), paths, strict=True))
