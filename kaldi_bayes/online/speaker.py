"""One model of a speaker for any amount of speech, as `decode` uses it.

The speaker has a transform for each stream, and under it a tree of transforms. Each utterance
strays from the speaker's transform, and each path of its lattice has its own.

A model that has learnt from an utterance's hypotheses favours them, the more so the freer it is.
So the utterances are dealt into folds, and each fold is scored with what the others say.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.search import Beliefs
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.online.history import weighted_sum
from kaldi_bayes.online.speaking_rate import SpeakingRate
from kaldi_bayes.online.utterance_term import UtteranceTerm
from kaldi_bayes.settings.decoding import SpeakerModelOptions
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.flat import flat_prior
from kaldi_bayes.transforms.space import TransformSpace
from kaldi_bayes.transforms.statistics import Statistics, TransformStats, add_statistics
from kaldi_bayes.transforms.tree import TransformTree

FOLDS = 8


@dataclass(frozen=True)
class SpeakerModel:
    """What all speakers have in common."""

    method: LowerBound
    options: SpeakerModelOptions
    silence_phones: tuple[int, ...]

    @cached_property
    def trees(self) -> tuple[TransformTree, ...]:
        """Each stream's tree."""
        return tuple(TransformTree.of(s.model, self.silence_phones) for s in self.method.streams)

    @cached_property
    def terms(self) -> tuple[UtteranceTerm, ...]:
        """How an utterance strays from its speaker, in each stream."""
        scale = self.options.utterance_variance
        return tuple(UtteranceTerm(s.prior.distribution, scale) for s in self.method.streams)

    @cached_property
    def feature_stream(self) -> Stream | None:
        """A stream that gathers fMLLR statistics, if the system has no prior over them."""
        main = self.method.streams[0]
        if main.family.constrained:
            return None
        space = TransformSpace.build(main.model, self.silence_phones, TransformOptions("fmllr"))
        return Stream(main.model, replace(main.prior, space=space))

    def pooled(self, utterances: Sequence[Utterance], passes: int, weight: float = 1.0) -> Beliefs:
        """Return the posteriors of one transform for some utterances, after passes of EM.

        Their statistics count `weight` times.
        """
        beliefs: Beliefs = ()
        for _ in range(passes if utterances else 0):
            total: Statistics = ()
            for utterance in utterances:
                total = add_statistics(total, self.method.expect(utterance, beliefs))
            beliefs = self.given(weighted_sum([(weight, total)]), beliefs)
        return beliefs

    def given(self, stats: Statistics, near: Beliefs) -> Beliefs:
        """Return the posteriors after some statistics. Under a prior, float32 is exact enough."""
        single = tuple(replace(each, G=each.G.astype(np.float32)) for each in stats)
        return self.method.update(self.method.priors(stats, Counter()), single, near)


class Speaker:
    """The sums over one speaker's utterances, by fold. Their size does not grow with the speech."""

    def __init__(self, model: SpeakerModel, start: Beliefs) -> None:
        """`start` has rough posteriors, under which the utterances are observed."""
        self._model, self._start, self._rate = model, start, SpeakingRate()
        self._stats: dict[int, Statistics] = {}
        self._moments: dict[int, Floats] = {}  # (streams, gaussians, dim + 1): sums of [x, 1]
        self._feature_stats = TransformStats.zeros(1, model.method.model.gaussians.dim, True)

    def observe(self, fold: int, utterance: Utterance) -> None:
        """Add an utterance's hypotheses, by their posteriors."""
        method = self._model.method
        arcs, options = utterance.arcs(method.model), method.options
        scores = method.score(arcs.cells, utterance, self._start, at_mean=True)
        lattice = arcs.rescored(scores.loglikes)
        occupancy = arcs.occupancy(lattice.arc_posteriors(options.acwt)[0])
        stats = method.statistics(utterance, scores, occupancy)
        self._stats[fold] = add_statistics(self._stats.get(fold, ()), stats)
        xi = np.column_stack([utterance.features, np.ones(len(utterance.features))])
        if fold not in self._moments:
            shape = len(stats), len(method.model.gaussians), xi.shape[1]
            self._moments[fold] = np.zeros(shape, np.float32)
        for moments, own in zip(self._moments[fold], scores.streams, strict=True):
            pairs = own.occupancies(occupancy, options.tolerance)
            used, places = pairs.used()
            moments[used] += replace(pairs, gaussians=places).sums(xi, len(used))
        if (stream := self._model.feature_stream) is not None:
            self._feature_stats += stream.statistics(
                utterance, scores.streams[0], occupancy, options
            )
        (best,) = NBest.of(lattice, 1, options.acwt).alignments()
        self._rate = self._rate.then(SpeakingRate.of(method.model.transitions, best), 1.0)

    @cached_property
    def posteriors(self) -> Beliefs:
        """The posteriors of one transform for all that was observed."""
        total = weighted_sum((1.0, stats) for stats in self._stats.values())
        with suppress(np.linalg.LinAlgError):
            if total:
                return self._model.given(total, self._start)
        return self._start

    @cached_property
    def _all_moments(self) -> Floats:
        total: Floats = reduce(np.add, self._moments.values())
        return total

    def fmllr(self) -> Floats:
        """Return the speaker's (dim, dim + 1) feature transform, for Kaldi's programs.

        Without a prior over those it is the ML one, which backs off if there is little speech.
        """
        method, stream = self._model.method, self._model.feature_stream
        if stream is None:
            belief = (self.posteriors or [method.streams[0].prior.distribution])[0].likeliest
        else:
            stats, least = (
                self._feature_stats,
                method.options.min_count * method.options.stats_weight,
            )
            belief = flat_prior(stats, stream.prior.space.free, least)[0].given(stats)
        transform: Floats = belief.mean[0]
        return transform

    def rescorer(self, fold: int) -> Callable[[Utterance], SortedLattice]:
        """Return what rescores a fold's utterances, once all folds have been observed."""
        model, options, method = self._model, self._model.options, self._model.method
        others = [other for other in self._stats if other != fold]
        priors: Beliefs = ()
        start = self.posteriors
        if others:
            total = weighted_sum((options.hypothesis_weight, self._stats[f]) for f in others)
            priors = start = model.given(total, self.posteriors)
            if options.utterance_variance:
                priors = tuple(t.widened(b) for t, b in zip(model.terms, start, strict=True))
        if others and options.tree_weight:
            moments = (self._all_moments - self._moments.get(fold, 0)) * options.tree_weight
            parts = zip(method.streams, model.trees, start, moments, strict=True)
            streams = [replace(s, own=_refined(s, t, b.likeliest.mean, m)) for s, t, b, m in parts]
            method = type(method)(streams, method.options)

        def rescore(utterance: Utterance) -> SortedLattice:
            lattice = method.rescore(utterance, priors, start).lattice
            return self._rate.weighted(lattice, options.rate_power, method.options.acwt)

        return rescore


def _refined(stream: Stream, tree: TransformTree, transform: Floats, moments: Floats) -> Gaussians:
    """Return a stream's Gaussians, moved by what is left of their errors under `transform`."""
    counts, g = moments[:, -1], stream.gaussians
    if isinstance(stream.family, Mllr):
        sums, means = moments[:, :-1], stream.family.means32(transform, np.arange(len(g)))
    else:
        sums, means = moments @ transform[0].T.astype(np.float32), g.means.astype(np.float32)
    return tree.given(counts.astype(np.float64), sums - counts[:, None] * means)
