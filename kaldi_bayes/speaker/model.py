"""One model of a speaker, for any amount of speech.

The speaker has a transform for each stream, a tree of shifts under it, and a rate of speech. Each
utterance strays from the speaker's transform, and each path of its lattice has its own. Commands
differ only in which speech the model learns from.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.acoustics.environment import Environment
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.hypotheses import Beliefs, Rescored, Scored
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.streams import SearchStreams, Stream, Utterance, weighed_by_fit
from kaldi_bayes.io.container import Arrays, within
from kaldi_bayes.settings import constants
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker import trust
from kaldi_bayes.speaker.speaking_rate import SpeakingRate
from kaldi_bayes.speaker.statistics import SpeakerStats, TreeSums
from kaldi_bayes.speaker.tree import Agreement, Residuals, ShiftTree, spreads_of
from kaldi_bayes.speaker.utterance_term import UtteranceTerm
from kaldi_bayes.transforms.algebra import extend
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.statistics import Statistics, TransformStats

_ROUNDING = 1e-3  # Smaller counts are what is left when one sum is taken from another.


@dataclass(frozen=True)
class SpeakerModel:
    """What all speakers have in common."""

    method: LowerBound
    options: SpeakerModelOptions
    feature_stream: Stream | None = None  # gives Kaldi its fMLLR, if no stream of `method` can
    final: AcousticModel | None = None  # It stands in for the first stream's, in scores only.
    is_robust: bool = True  # The papers' baselines count all speech in full.
    plain: "SpeakerModel | None" = None  # If this one is in an environment, the one that is not.

    def within(self, environment: Environment) -> "SpeakerModel":
        """Return the model with all its Gaussians in an environment."""
        final = self.final and environment.model(self.final)
        return replace(self, method=self.method.within(environment), final=final, plain=self)

    def speech_weights(self, alignment: Ints) -> Floats:
        """Return what each frame counts for by the length of its phone, or 0 if it is no speech."""
        tables = self.method.model.transitions
        is_speech = ~np.isin(tables.state_phone[tables.state[alignment]], tables.silence_phones)
        return np.asarray(trust.length_weights(tables, alignment) * is_speech)

    @cached_property
    def for_kaldi(self) -> Stream | None:
        """The stream whose fMLLR transform is written for Kaldi's programs."""
        main = (self.plain or self).method.streams[0]
        return main if main.family.constrained else self.feature_stream

    @cached_property
    def trees(self) -> tuple[ShiftTree, ...]:
        """Each stream's tree."""
        if self.plain is not None:
            pairs = zip(self.plain.trees, self.method.streams, strict=True)
            return tuple(tree.over(stream.model.gaussians) for tree, stream in pairs)
        return tuple(ShiftTree.of(stream.model) for stream in self.method.streams)

    @cached_property
    def terms(self) -> tuple[UtteranceTerm, ...]:
        """How an utterance strays from its speaker in each stream, unless it does not."""
        if self.plain is not None:
            return self.plain.terms
        given, terms = self.options.utterance_variance, []
        for prior in (stream.prior for stream in self.method.streams if given != 0):
            learnt = prior.strengths.get("utterance", constants.UTTERANCE_SPREAD)
            terms.append(UtteranceTerm(prior.distribution, given or max(learnt, 1e-6)))
        return tuple(terms)

    @property
    def stranger(self) -> "Speaker":
        """A speaker of whom nothing is known. To cache it would make a cycle that holds memory."""
        return Speaker(self, self.method)

    def identity(self, strategy: str) -> dict[str, Any]:
        """Return `State.identity` for a state that keeps this model's statistics."""
        streams = self.method.streams
        return {
            "method": f"incremental, strategy {strategy}",
            "model and form of transform": [each.prior.space.fingerprint for each in streams],
            "use of given fMLLR transforms": streams[0].prior.after_fmllr,
            "use of an utterance-level term": bool(self.terms),
        }

    def restored(self, arrays: Arrays) -> "Speaker":
        """Undo `Speaker.to_arrays`. Raise KeyError or ValueError if the arrays are unfit."""
        stats = self._empty(bool(within("tree0", arrays))).like(arrays)
        priors = self.method.priors(stats.transforms, Counter()) if stats.transforms else ()
        near = []
        for number, prior in enumerate(each.likeliest for each in priors):
            mean = arrays.get(f"stream{number}/near", prior.mean).reshape(prior.mean.shape)
            near.append(TransformMixture.of(replace(prior, mean=mean)))
        return replace(self.stranger, beliefs=tuple(near)).given(stats)

    def _empty(self, with_trees: bool) -> SpeakerStats:
        """Return statistics of no speech that have every part."""

        def zeros(stream: Stream, quadratic: bool) -> TransformStats:
            space = stream.prior.space
            return TransformStats.zeros(*space.shape[:2], space.constrained and not quadratic)

        trees = []
        for tree in self.trees if with_trees else ():
            (size, dim), phones = tree.gaussians.means.shape, tree.nodes[0].max() + 1
            trees.append(TreeSums(np.zeros((size, dim + 1), np.float32), np.zeros((phones, dim))))
        transforms = tuple(zeros(stream, bool(self.terms)) for stream in self.method.streams)
        features = tuple(zeros(stream, False) for stream in [self.for_kaldi] if stream)
        return SpeakerStats(transforms, tuple(trees), features)


@dataclass(frozen=True)
class Heard:
    """An utterance after an E step."""

    utterance: Utterance
    scores: Scored
    occupancy: Floats  # (cells,)
    alignment: Ints  # of the best hypothesis

    @cached_property
    def loglikes(self) -> list[Floats]:
        """Each stream's log-likelihood of each frame."""
        frames = len(self.alignment)
        return [trust.frame_loglikes(own, self.occupancy, frames) for own in self.scores.streams]

    def weighted(self, frame_weights: Floats) -> Floats:
        """Return the occupancies, with a weight on each frame."""
        return trust.by_frame(self.scores.streams[0], self.occupancy, frame_weights)


@dataclass(frozen=True)
class Speaker:
    """What is believed of one speaker."""

    model: SpeakerModel
    method: LowerBound  # with this speaker's weights on its streams
    beliefs: Beliefs = ()  # the posteriors of the transforms; empty before any speech
    known: SpeakerStats = field(default_factory=SpeakerStats)
    spreads: Sequence[Floats] = ()  # of each tree's levels, if not the priors'
    is_known: bool = False  # whether all their other utterances have been learnt from
    straying: float = 1.0  # the variance of their utterances about them, over the model's
    typical: float = np.inf  # how far one of their utterances usually strays
    near: tuple[Floats, ...] = ()  # where the search for each stream's mode started

    def within(self, environment: Environment | None) -> "Speaker":
        """Return the speaker in an environment. Their voice goes there, but not their tree."""
        if environment is None:
            return self
        stranger, known = self.model.within(environment).stranger, self.known
        if not known.transforms:
            return stranger
        voice = SpeakerStats(known.transforms, rate=known.rate).weighted(constants.INTO_NOISE)
        return replace(stranger, beliefs=self.beliefs).given(voice)

    def hear(self, utterance: Utterance) -> Heard:
        """Run the E step on all of an utterance's hypotheses."""
        method, acwt = self.method, self.method.options.acwt
        utterance.check(method.model)
        arcs, lattice = utterance.arcs(method.model), utterance.lattice
        # An unadapted model, if there is one, gives better first occupancies than the priors do.
        beliefs = self.beliefs if method.streams[0].initial else self.believed
        scores = method.score(arcs.cells, utterance, beliefs, at_mean=True)
        lattice = arcs.rescored(scores.loglikes) if self.beliefs else lattice
        occupancy = arcs.occupancy(lattice.arc_posteriors(acwt)[0])
        return Heard(utterance, scores, occupancy, lattice.best_alignment(acwt))

    @property
    def believed(self) -> Beliefs:
        """The posteriors of the transforms or, before any speech, their priors."""
        return self.beliefs or tuple(each.prior.distribution for each in self.method.streams)

    def trust(self, heard: Heard) -> Floats:
        """Return what each frame counts for."""
        if not self.model.is_robust:
            return np.ones(len(heard.alignment))
        model = self.method.streams[0].within(heard.utterance.environment).model
        return trust.frame_trust(
            model.transitions, model.gaussians, heard.alignment, heard.loglikes[0]
        )

    def statistics(self, heard: Heard, near: Beliefs = (), whole: bool = False) -> SpeakerStats:
        """Return what an utterance says of its speaker's transforms and rate, or of the `whole`.

        `near` has the posteriors under which it was heard, if they are not this speaker's.
        """
        model, utterance, weights = self.model, heard.utterance, self.trust(heard)
        occupancy = heard.weighted(weights)
        transforms = self.method.statistics(utterance, heard.scores, occupancy)
        rate = SpeakingRate.of(model.method.model.transitions, heard.alignment) * weights.mean()
        stats = SpeakerStats(transforms, rate=rate, strays=self.strays(transforms))
        weight = trust.utterance_trust(stats.strays, self.typical)
        if model.terms:
            stats = replace(stats, transforms=self._about_speaker(transforms, near or self.beliefs))
        if whole and model.options.tree_weight:
            stats = replace(stats, trees=self.tree_sums(heard, weights))
        if whole and transforms[0].constrained and utterance.recorded is None:
            stats = replace(stats, features=transforms[:1])
        elif whole and (stream := model.for_kaldi):
            own = self.method.for_kaldi(stream, utterance, heard.scores, occupancy)
            stats = replace(stats, features=(own,))
        trust.name_discounts(utterance.key, weights, weight)
        return stats * weight

    def strays(self, transforms: Statistics) -> Floats:
        """Return `SpeakerStats.strays` for one utterance's own statistics."""
        if not (self.model.terms and self.model.is_robust and self.beliefs):
            return np.zeros(2)
        return self.model.terms[0].strays(transforms[0].linearised(self.mode(0)), self.mode(0))

    def _about_speaker(self, stats: Statistics, near: Beliefs) -> Statistics:
        """Integrate out the utterance's term. fMLLR's Jacobian is first made quadratic."""
        if stats[0].constrained:
            near = near or self.method.update(self.method.priors(stats, Counter()), stats[:1])
            stats = stats[0].linearised(near[0].likeliest.mean), *stats[1:]
        return tuple(t.about_speaker(s) for t, s in zip(self.model.terms, stats, strict=False))

    def tree_sums(self, heard: Heard, weights: Floats) -> tuple[TreeSums, ...]:
        """Return what each stream's tree learns from an utterance, with a weight on each frame."""
        method, sums = self.method, []
        occupancy = heard.weighted(
            weights * trust.novelty(method.model.transitions, heard.alignment)
        )
        for index, scores in enumerate(heard.scores.streams):
            stream, tree = method.streams[index], self.model.trees[index]
            pairs = scores.occupancies(occupancy, method.options.tolerance)
            (used, places), xi = pairs.used(), extend(stream.features(heard.utterance))
            moments, squares = np.zeros((len(tree.gaussians), xi.shape[1]), np.float32), xi[:0, 1:]
            if len(used):
                errors = stream.family.errors(xi[:, :-1], pairs, self.mode(index))
                squares = (errors.observed[pairs.frames] - errors.predicted[places]) ** 2
                moments[used] = replace(pairs, gaussians=places).sums(xi, len(used))
            sums.append(TreeSums(moments, tree.squares(pairs.gaussians, squares, pairs.weights)))
        return tuple(sums)

    def mode(self, stream: int) -> Floats:
        """Return the likeliest transform of one stream."""
        return self.believed[stream].likeliest.mean

    def given(self, stats: SpeakerStats) -> "Speaker":
        """Return the speaker who has just these statistics. The search starts from this one."""
        priors = self.method.priors(stats.transforms, Counter()) if stats.transforms else ()
        beliefs = self.updated(priors, stats.transforms)
        near = self.beliefs[: len(stats.transforms)]
        modes = tuple(belief.likeliest.mean for belief in near)
        return replace(self, beliefs=beliefs, known=stats, near=modes, typical=stats.stray)

    def having(self, stats: SpeakerStats) -> "Speaker":
        """Do the same, and forget all else that was found of this speaker."""
        return replace(self.model.stranger, beliefs=self.beliefs).given(stats)

    def to_arrays(self) -> Arrays:
        """Return the stored form, from which just the same posteriors follow."""
        modes = {f"stream{number}/near": mode for number, mode in enumerate(self.near)}
        return self.known.to_arrays() | modes

    def updated(self, priors: Beliefs, stats: Statistics) -> Beliefs:
        """The M step. Under a prior, float32 is exact enough."""
        dtype = np.float64 if self.method.needs_float64 else np.float32
        stats = tuple(replace(each, G=each.G.astype(dtype, copy=False)) for each in stats)
        beliefs = self.method.update(priors, stats, self.beliefs)
        return beliefs + priors[len(beliefs) :]

    def weighed(self, fits: Sequence[float], frames: float) -> "Speaker":
        """Return the speaker with weights from each stream's log-likelihood of some frames."""
        if not self.method.weighs_streams:
            return self
        method = self.method.having(weighed_by_fit(self.method.streams, fits, frames))
        return replace(self, method=method, beliefs=self.beliefs[: len(method.streams)])

    def residuals(self, stream: int, sums: TreeSums) -> Residuals:
        """Return what the speaker's transform leaves of some speech, in one stream."""
        family, transform = self.method.streams[stream].family, self.mode(stream)
        counts, g = sums.moments[:, -1], family.gaussians
        counts = counts * (counts > _ROUNDING)
        if isinstance(family, Mllr):
            totals, means = sums.moments[:, :-1], family.means32(transform, np.arange(len(g)))
        else:
            totals, means = sums.moments @ transform[0].T.astype(np.float32), g.means
        return Residuals(counts, totals - counts[:, None] * means.astype(np.float32), sums.squares)

    def agreements(self, first: SpeakerStats, second: SpeakerStats) -> list[Agreement]:
        """Compare what the transforms leave of two parts of the speech, in each stream."""
        return [
            self.model.trees[index].agreement(*(self.residuals(index, each) for each in halves))
            for index, halves in enumerate(zip(first.trees, second.trees, strict=True))
        ]

    @cached_property
    def _scoring(self) -> LowerBound:
        """The method with the speaker's own Gaussians."""
        model, streams = self.model, list(self.method.streams)
        if model.final is not None:
            streams[0] = replace(streams[0], own=model.final.gaussians)
        trees = self.known.trees[: len(streams)] if model.options.tree_weight else ()
        for index, (sums, stream) in enumerate(zip(trees, streams, strict=False)):
            if np.array_equal(stream.gaussians.offsets, stream.model.gaussians.offsets):
                errors = self.residuals(index, sums * model.options.tree_weight)
                spreads = (
                    self.spreads[index] if self.spreads else spreads_of(stream.prior.strengths)
                )
                own = model.trees[index].given(
                    errors, spreads, stream.gaussians, stream.family.constrained
                )
                streams[index] = replace(stream, own=own)
        method = self.method.having(streams, self.method.weighs_streams)
        method.counts_volume = self.is_known and method.uncertain
        return method

    @cached_property
    def priors(self) -> Beliefs:
        """What is believed of the next utterance's transforms. Empty stands for the priors."""
        if not (self.model.terms and self.known.transforms):
            return self.beliefs if self.known.transforms else ()
        return tuple(
            t.widened(b, self.straying)
            for t, b in zip(self.model.terms, self.beliefs, strict=False)
        )

    def rescore(self, utterance: Utterance, priors: Beliefs = ()) -> Rescored:
        """Score an utterance that the speaker has not learnt from (Yu and Gales, eq. 31)."""
        result = self._scoring.rescore(utterance, priors or self.priors, self.beliefs)
        power, acwt = self.model.options.rate_power, self.method.options.acwt
        return replace(result, lattice=self.known.rate.weighted(result.lattice, power, acwt))

    def scores(self, features: Floats, given: Floats | None = None) -> FrameScores:
        """Return what a search scores with. Before any speech, that is the unadapted model."""
        if self.beliefs:
            return self._for_search.scores(features, given)
        main = self.method.streams[0]
        return FrameScores.of((main.initial or main.model).gaussians.whitened, features)

    @cached_property
    def _for_search(self) -> SearchStreams:
        streams = self._scoring.streams
        return SearchStreams(streams, self.beliefs[: len(streams)])

    def main_only(self) -> "Speaker":
        """Return the speaker without the second stream."""
        method = self.method.having([replace(self.method.streams[0], weight=1)])
        return replace(self, method=method, beliefs=self.beliefs[:1])

    def fmllr(self) -> Floats:
        """Return the speaker's (dim, dim + 1) feature transform, for Kaldi's programs."""
        stream = self.model.for_kaldi
        assert stream is not None
        belief = stream.prior.distribution
        near = self.mode(0) if stream is self.method.streams[0] else None
        for stats in self.known.features:
            belief = belief.given(replace(stats, G=stats.G.astype(np.float32)), near)
        return stream.prior.space.exactly(belief.likeliest.mean[0])

    @property
    def gaussians(self) -> Gaussians:
        """The speaker's own in the first stream. Under fMLLR they score transformed features."""
        stream = self._scoring.streams[0]
        if isinstance(stream.family, Mllr):
            return stream.mapped(stream.family.adapt(self.mode(0)))
        return stream.gaussians

    def export(self, path: Path) -> None:
        """Write the fMLLR matrix, or else the model with its adapted means."""
        stream = self.method.streams[0]
        if isinstance(stream.family, Mllr):
            replace(stream.model, gaussians=self.gaussians).save(path)
        else:
            io.write_object(path, io.MATRIX, self.mode(0)[0].astype(np.float32))
