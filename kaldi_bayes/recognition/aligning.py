"""Align one speaker's utterances: search, adapt to what was found, and search again."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from kaldi_bayes.acoustics.environment import Environment
from kaldi_bayes.alignment.boundaries import AlignedFrames, Boundaries
from kaldi_bayes.alignment.departures import ErrorRate, Review, in_doubt
from kaldi_bayes.alignment.graphs import NO_WORD, BestPath
from kaldi_bayes.alignment.loose import Loose
from kaldi_bayes.alignment.scoring import CHUNK, FrameScorer
from kaldi_bayes.alignment.search import GAP, Scales, Search
from kaldi_bayes.alignment.transcripts import Transcript
from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.system import FMLLR_PRIOR, MLLR_PRIOR, System
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.streams import Stream, Utterance, check_features
from kaldi_bayes.recognition.rescoring import SPEAKER, Speech
from kaldi_bayes.settings.adaptation import AdaptOptions
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.speaker.blocks import Supervised
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.space import update_entries
from kaldi_bayes.transforms.statistics import TransformStats

log = logging.getLogger(__name__)

Features = Callable[[str], Floats]  # by key
Scorers = Callable[[Environment | None], FrameScorer]

# Nats a frame that a gap gains over the background model. In four corpora, the right words gained 4
# to 10 once adapted, and wrong ones -4 to 2. A model that is weak, or for another language, may
# gain nothing with the right words, so the gap is also kept some way behind the speaker's words.
_GAP_GAIN, _FIRST_GAP_GAIN, _GAP_BEHIND = 1.25, 0.0, 3.5
_MOST_BEHIND = 8.0  # the most that a frame's loss counts for in that
_INSISTING = -2.0  # With a lower gain, the model cannot tell what was said, and places every word.
_MOST_ROUNDS, _SETTLED = 4, 0.03  # It adapts again if it has found or lost this share of frames.
_OPENING = 9000  # frames of a long utterance that are always searched before adapting
_ENOUGH = 1000  # Frames. If fewer are found before adapting, all the words are forced in.
_SHORT = 3000  # Frames. They are also forced into utterances this short, if most were not found.
_SAMPLE = 10_000  # frames that show what the words gain
_LONGEST_PHONE = 50  # Frames. A longer one is likely to be music or noise.
_EDGE = 100  # frames at each end of a pause that are adapted to


def adapting_stream(system: System) -> Stream:
    """Return the stream of `final.mdl`. It has fMLLR, unless only MLLR has a trained prior."""
    files = system.prior_files
    by_means = FMLLR_PRIOR not in files and (MLLR_PRIOR in files or system.is_mllr_sat)
    return system.stream(MLLR_PRIOR if by_means else FMLLR_PRIOR, transformed=False)


@dataclass(frozen=True)
class SpeakerAlignment:
    """Each utterance has a path, or else a fault that says why not."""

    paths: dict[str, BestPath]
    faults: dict[str, str]
    transform: Floats  # (classes, dim, dim + 1)
    speech: Speech
    first: Scorers  # before any transform
    scorers: Scorers  # under this one
    stats: TransformStats | None  # which gave it
    gap_gain: float
    errors: ErrorRate = field(default_factory=ErrorRate)  # once it has been reviewed

    @property
    def adapted(self) -> bool:
        """Whether any speech went into the transform. If not, it is the prior's."""
        return self.stats is not None

    def along(self, key: str) -> tuple[Floats, Floats]:
        """Return `FrameScorer.along` for an utterance's path."""
        scorer = self.scorers(self.speech.environments.get(key))
        return scorer.along(self.speech.features(key), self.paths[key].tids)

    def utterance(self, key: str) -> Utterance:
        """Return an utterance whose one hypothesis is its path, which has no gaps."""
        path = aligned(self.speech.features(key), self.paths[key].tids)
        return self.speech.utterance(key, path.lattice)


class SpeakerAligner:
    """Aligns any number of speakers with one model. It keeps nothing of them."""

    def __init__(self, system: System, pauses: Sequence[int], options: AlignerOptions) -> None:
        self.stream, self._front_end = adapting_stream(system), system.front_end
        model, kind = self.stream.model, options.fmllr_update_type
        kind = kind if self.stream.family.constrained else "full"
        free = update_entries(kind, model.gaussians.dim)
        weighting = AdaptOptions(stats_weight=options.stats_weight)
        self._method = Supervised(self.stream, weighting, free)
        self._listener = system.listener(options.environment)
        self._plain = _scorers(self.stream)
        silent = model.transitions.pdfs_of_phones(list(pauses), model.gaussians.num_pdfs)
        self._boosts = silent * np.log(options.boost_silence)
        self._scales = Scales(**options.scales)

    def align(
        self,
        keys: Iterable[str],
        features: Features,
        transcript: Callable[[str], Transcript],
        with_gaps: bool = False,
        name: str = SPEAKER,
    ) -> SpeakerAlignment:
        """Align the model's features. Either function may raise UtteranceError for a key."""
        keys = list(keys)
        speech = Speech(name, keys, keys, features).listened_to(self._listener)
        own = cache(lambda each: _scorers(self.stream.within(each)) if each else self._plain)

        def first(environment: Environment | None) -> FrameScorer:
            return own(environment)[0]

        paths = self._first_paths(first, speech, transcript, _OPENING)
        forced = replace(speech, keys=_to_force(paths))
        paths |= self._search(first, -_MOST_BEHIND, forced, transcript)[0]
        for _ in range(_MOST_ROUNDS):
            transform, stats = self._adapt(paths, speech)
            scorers = cache(lambda each, t=transform: self._under(own(each)[1], t))
            before = _speech_found(paths)
            gain = _gap_gain(scorers, paths, speech) if with_gaps else 0.0
            paths, faults = self._search(scorers, gain, speech, transcript)
            frames = sum(len(path.tids) for path in paths.values())
            if abs(_speech_found(paths) - before) <= _SETTLED * frames:
                break
        return SpeakerAlignment(paths, faults, transform, speech, first, scorers, stats, gain)

    def reviewed(
        self, found: SpeakerAlignment, transcript: Callable[[str], Loose], prior: float | None
    ) -> SpeakerAlignment:
        """Keep to the transcripts wherever they are not clearly wrong, and count where they are.

        The judge is the speaker's whole model, whose tree learns only from what is not in doubt.
        Without `prior` log odds of an error, these transcripts give their own.
        """
        speech, paths = found.speech, found.paths
        words = sum(len(path.places) + path.unspoken for path in paths.values())
        doubts = {
            key: in_doubt(path, transcript(key).needed)
            for key, path in paths.items()
            if path.unspoken or path.untranscribed.any()
        }

        @cache
        def search(environment: Environment | None) -> Search:
            scorer = found.scorers(environment)
            if found.stats is not None:
                keys = (key for key in paths if speech.environments.get(key) is environment)
                sure = (u for k in keys for u in _parts(speech, k, paths[k], doubts.get(k)))
                own = self._method.gaussians(found.stats, sure, environment)
                scorer = replace(scorer, gaussians=own)
            return Search(scorer, self._scales, self._boosts, found.gap_gain)

        def review(odds: float) -> SpeakerAlignment:
            rate, new = ErrorRate(words), dict(paths)
            for key in (key for key, marks in doubts.items() if marks.any()):
                how = search(speech.environments.get(key)), speech.features(key)
                new[key] = Review(transcript(key), *how, odds, rate.verdicts).of(paths[key])
            return replace(found, paths=new, errors=rate)

        result = review(ErrorRate(words).prior if prior is None else prior)
        learnt = result.errors.prior if prior is None else prior
        return result if result.errors.agrees_with(learnt) else review(learnt)

    def boosted(self, found: SpeakerAlignment) -> Scorers:
        """Return the speaker's scorers with the boost for silence in their Gaussians' weights."""

        def scorer(environment: Environment | None) -> FrameScorer:
            own = (plain := found.scorers(environment)).gaussians
            boosted = own.with_means(own.means, own.log_weights + self._boosts[own.pdfs])
            return replace(plain, gaussians=boosted)

        return cache(scorer) if self._boosts.any() else found.scorers

    def for_kaldi(self, found: SpeakerAlignment) -> Floats:
        """Return the speaker's transform for the model as it is, whatever their environment."""
        if not found.speech.environments:
            return found.transform
        return self._adapt(found.paths, found.speech, for_kaldi=True)[0]

    def _first_paths(
        self,
        first: Scorers,
        speech: Speech,
        transcript: Callable[[str], Transcript],
        patience: int,
    ) -> dict[str, BestPath]:
        """Search with the unadapted model, which may stop short once it has enough to adapt to.

        It often loses its place in a long recording, and finding that again is slow.
        """
        paths, _ = self._search(first, _FIRST_GAP_GAIN, speech, transcript, patience)
        is_cut = any(
            len(path.tids) < len(speech.features(key))
            for key, path in paths.items()
            if len(path.tids) >= patience
        )
        if is_cut and _speech_found(paths) < _ENOUGH:
            return self._first_paths(first, speech, transcript, 3 * patience)
        return paths

    def _adapt(
        self, paths: Mapping[str, BestPath], speech: Speech, for_kaldi: bool = False
    ) -> tuple[Floats, TransformStats | None]:
        """Return the speaker's transform, and the statistics of any speech that went into it."""
        total: TransformStats | None = None
        for key, path in paths.items():
            for part in _parts(speech, key, path):
                with suppress(*UNUSABLE):  # The next search may still align it.
                    stats = self._method.statistics(part, for_kaldi)
                    total = stats if total is None else total + stats
        try:
            return self._method.transform(total), total
        except UNUSABLE as error:
            log.warning("Cannot adapt to the speaker of %s: %s", next(iter(paths)), error)
            return self._method.transform(None), None

    def _under(self, final: FrameScorer, transform: Floats) -> FrameScorer:
        family = self.stream.prior.space.family(final.gaussians)
        if isinstance(family, Mllr):
            return FrameScorer(final.transitions, family.adapt(transform))
        return final.transformed(transform[0])

    def _search(
        self,
        scorers: Scorers,
        gap_gain: float,
        speech: Speech,
        transcript: Callable[[str], Transcript],
        patience: float = np.inf,
    ) -> tuple[dict[str, BestPath], dict[str, str]]:
        how, paths, faults = (self._scales, self._boosts, gap_gain, gap_gain < _INSISTING), {}, {}
        searches = cache(lambda environment: Search(scorers(environment), *how, patience))
        for key in speech.keys:
            try:
                words = transcript(key)
                check_features(own := speech.features(key), self.stream.model)
                paths[key] = words.align(searches(speech.environments.get(key)), own)
            except UtteranceError as error:
                faults[key] = str(error)
        return paths, faults

    def boundaries(
        self, found: SpeakerAlignment, kinds: Ints, raw: Features | None = None
    ) -> Callable[[str], Floats]:
        """Return a function that gives the quantiles of an utterance's edges, by its key.

        Without the `raw` features, they are recovered from the model's as well as can be.
        """
        front_end, environments = self._front_end, found.speech.environments

        def frames(key: str) -> AlignedFrames:
            path, own = found.paths[key], found.speech.features(key)
            if key in environments:
                return path, own, environments[key].raw(own)
            if raw is not None or front_end is None:
                return path, own, own if raw is None else raw(key)
            return path, own, own @ front_end.to_window[front_end.present].T.astype(np.float32)

        @cache
        def finder(environment: Environment | None) -> Boundaries:
            scorer = found.scorers(environment)
            scorers = scorer, scorer.without_context, found.first(environment)
            plain = Boundaries(scorers, kinds, self.stream.within(environment).contrast)
            keys = [key for key in found.paths if environments.get(key) is environment]
            return plain.fitted(lambda: map(frames, keys), front_end) if front_end else plain

        return lambda key: finder(environments.get(key)).of(*frames(key))


def _scorers(stream: Stream) -> tuple[FrameScorer, FrameScorer]:
    """Return the scorer for speech that is not yet adapted to, and the one that adapts."""
    final = FrameScorer(stream.model.transitions, stream.model.gaussians)
    first = stream.initial
    return final if first is None else FrameScorer(first.transitions, first.gaussians), final


def _informative(path: BestPath) -> Bools:
    """Mark the frames to adapt to. Gaps, drawn-out phones and most of a long pause are left out."""
    lengths = np.diff(path.edges)
    within = np.arange(len(path.tids)) - np.repeat(path.edges[:-1], lengths)
    from_end = np.minimum(within, np.repeat(lengths, lengths) - 1 - within)
    drawn_out = np.repeat((path.words != NO_WORD) & (lengths > _LONGEST_PHONE), lengths)
    moves = np.diff(path.tids, prepend=GAP) != 0  # Without them, the rest would be no path.
    return np.asarray((path.tids != GAP) & ((from_end < _EDGE) | moves) & ~drawn_out)


def _parts(
    speech: Speech, key: str, path: BestPath, without: Bools | None = None
) -> Iterator[Utterance]:
    """Yield what is to be adapted to of an utterance, a chunk at a time."""
    own, marks = speech.features(key), _informative(path)
    known = np.flatnonzero(marks if without is None else marks & ~without)
    for rows in (known[start : start + CHUNK] for start in range(0, len(known), CHUNK)):
        yield speech.utterance(key, aligned(own[rows], path.tids[rows]).lattice, rows)


def _to_force(paths: Mapping[str, BestPath]) -> list[str]:
    """Return the utterances whose words are all to be placed, if too few were found to adapt to."""

    def unexplained(path: BestPath) -> int:
        lengths = np.diff(path.edges)
        return int(lengths @ path.untranscribed - lengths @ (path.words != NO_WORD))

    lost = [key for key, path in paths.items() if path.unspoken and unexplained(path) > 0]
    if _speech_found(paths) < _ENOUGH:
        return lost
    return [key for key in lost if len(paths[key].tids) < _SHORT and 2 * len(lost) > len(paths)]


def _gap_gain(scorers: Scorers, paths: Mapping[str, BestPath], speech: Speech) -> float:
    gains = [np.zeros(0)]
    for key, path in paths.items():
        spoken = np.repeat((path.words != NO_WORD) & (path.phones != GAP), np.diff(path.edges))
        rows = np.flatnonzero(spoken)[: max(_ENOUGH, _SAMPLE // len(paths))]
        with suppress(UtteranceError):
            scorer = scorers(speech.environments.get(key))
            gains.append(np.subtract(*scorer.along(speech.features(key)[rows], path.tids[rows])))
    own = np.maximum(np.concatenate(gains), -_MOST_BEHIND)
    return float(np.clip(own.mean() - _GAP_BEHIND, -_MOST_BEHIND, _GAP_GAIN)) if len(own) else 0.0


def _speech_found(paths: Mapping[str, BestPath]) -> int:
    return sum(int(_informative(path).sum()) for path in paths.values())
