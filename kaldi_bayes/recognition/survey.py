"""Listen to a label's speech before it is decoded: find who speaks when, and where to cut it."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import groupby, pairwise

import numpy as np

from kaldi_bayes.acoustics.levels import Levels, Span, loud_frames, meter
from kaldi_bayes.acoustics.music import SPEECH_ODDS, music_odds
from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.frame_scores import LARGEST_FEATURE
from kaldi_bayes.io.feature_steps import cmvn_stats
from kaldi_bayes.recognition.layout import Layout, Piece, Recorded
from kaldi_bayes.recognition.rescoring import kept
from kaldi_bayes.settings.constants import FRAMES_A_SECOND
from kaldi_bayes.settings.decoding import SurveyOptions
from kaldi_bayes.speaker.voiceprints import Suited, Voiceprinter
from kaldi_bayes.speaker.voices import Segments, voices_of
from kaldi_bayes.training.model_prior import spectral_changes

log = logging.getLogger(__name__)

# The most and the fewest frames in a phrase, which is taken for one voice's at first, and in a
# segment, which always is.
_PHRASE, _SEGMENT = (300, 80), (200, 50)
_STEP, _FEWEST = 2, 6  # A print is made of every second loud frame, and needs this many.
_SHORTEST_LABEL = 1000  # Fewer frames cannot show two voices.
_ONE_TURN = 1000  # Whoever cut an utterance of so few frames is trusted to have given it one voice.
_SECTION = 1000  # phrases, which is about half an hour
# A long utterance is cut into pieces of at most and at least so many frames, and at every pause
# that is this clear.
LONGEST_PIECE, _SHORTEST_PIECE, _SENTENCE_END = 2000, 200, 0.9
_SHORTEST_MUSIC = 800  # frames
# What the rest of its voice counts for in whether a piece is music, and the most log odds that it
# may add. So a piece that is clearly speech is never taken for music.
_VOICE_SAY, _MOST_SAY = 2.0, 5.0


@dataclass
class _Utterance:
    """What is found in one utterance."""

    key: str
    levels: Levels
    is_mute: Bools  # whether each frame is to be left without words
    music: Floats  # the log odds that it is music
    is_loud: Bools = field(init=False)
    voices: list[tuple[Span, int]] = field(default_factory=list)  # of the segments that have prints

    def stretches(self) -> Iterator[tuple[Span, bool]]:
        """Yield the runs of frames that are mute, and those between, and say which each is."""
        edges = [0, *(np.flatnonzero(np.diff(self.is_mute)) + 1).tolist(), len(self.is_mute)]
        return ((span, bool(self.is_mute[span[0]])) for span in pairwise(edges))

    def phrases(self) -> Iterator[list[tuple[Span, Ints]]]:
        """Yield each phrase's segments that can have a print, with the frames to make it from."""
        cuts = self.levels.cuts
        for stretch in (span for span, is_mute in self.stretches() if not is_mute):
            for phrase in pairwise(cuts(stretch, *_PHRASE)):
                spans = pairwise(cuts(phrase, *_SEGMENT))
                own: list[tuple[Span, Ints]]
                own = [((a, b), a + np.flatnonzero(self.is_loud[a:b])[::_STEP]) for a, b in spans]
                if own := [(span, rows) for span, rows in own if len(rows) >= _FEWEST]:
                    yield own

    def between(self, stop: int, start: int) -> int:
        """Return the clearest pause from the end of one segment to the start of the next."""
        return stop + int(self.levels.pause[stop : start + 1].argmax())

    def pieces(self, usual: int, most: int | None) -> Iterator[tuple[Span, int | None]]:
        """Cut it around mute stretches, where its voice changes, and to at `most` some frames.

        A stretch that has no prints has the `usual` voice.
        """
        for (start, stop), is_mute in self.stretches():
            own = [each for each in self.voices if start <= each[0][0] < stop]
            changes = [(start, None if is_mute else own[0][1] if own else usual)]
            for (before, old), (after, new) in pairwise(own):
                changes += [(self.between(before[1], after[0]), new)] * (new != old)
            for (first, voice), (last, _) in pairwise([*changes, (stop, None)]):
                edges = [first, last]
                if most and not is_mute:
                    least = min(_SHORTEST_PIECE, most // 4)
                    edges = self.levels.cuts((first, last), most, least, _SENTENCE_END)
                yield from ((span, voice) for span in pairwise(edges))


_Phrase = tuple[_Utterance, list[tuple[Span, Ints]]]


@dataclass(frozen=True)
class Surveyor:
    """Lays out any number of labels for one system. It is small until it is used."""

    system: System
    options: SurveyOptions

    @cached_property
    def _meter(self) -> Floats:
        return meter(self.system.front_end, self.system.model_for(transformed=False).gaussians)

    @cached_property
    def _printer(self) -> Voiceprinter | None:
        if (front_end := self.system.front_end) is None:
            return None
        loading = front_end.carried(spectral_changes(front_end.num_cepstra))
        return Voiceprinter.of(self.system.model_for(transformed=False), front_end, loading)

    def layout(
        self, label: str, keys: Sequence[str], read: Callable[[str], Floats], recorded: Recorded
    ) -> Layout:
        """Return the layout of some utterances, whose features under the label's CMVN are `read`.

        One that is unusable stays whole. The step that decodes it says why.
        """
        features, heard = kept(read, lambda _, x: x.nbytes, 64 << 20), dict[str, _Utterance]()
        for key in keys:
            with suppress(UtteranceError):
                heard[key] = self._heard(key, features(key))
        self._survey([*heard.values()], features)
        usual = _main(voice for each in heard.values() for _, voice in each.voices)
        pieces, numbers = list[Piece](), dict[int, int]()
        for key in keys:
            own = self._pieces(heard[key], usual) if key in heard else [((0, 0), usual)]
            for span, voice in own:
                number = None if voice is None else numbers.setdefault(voice, len(numbers))
                pieces.append(Piece(key, *span, number, len(own) == 1))
        layout = Layout(label, tuple(pieces))
        if layout.is_plain:
            return layout
        _tell(layout)
        stats = recorded.stats()
        # Statistics of one frame are Kaldi's way to turn CMVN off.
        if stats is None or not recorded.pipeline.cmvn.norm_means or stats[0, -1] <= 1:
            return layout
        by_number = sorted(layout.voices.values(), key=lambda own: own[0].voice or 0)
        return Layout(label, layout.pieces, _statistics(by_number, heard, recorded))

    def _heard(self, key: str, features: Floats) -> _Utterance:
        if not np.abs(features).max() < LARGEST_FEATURE:
            raise UtteranceError("the features are too large")
        levels = Levels.of(cepstra := features @ self._meter)
        mutes = self.options.find_speech and self.options.cut_seconds > 0
        unknown = np.broadcast_to(SPEECH_ODDS, len(levels))
        utterance = _Utterance(key, levels, levels.is_steady & mutes, unknown)
        if mutes and len(cepstra) > LONGEST_PIECE:
            spans = (span for span, _ in utterance.stretches())
            utterance.music = np.concatenate([music_odds(cepstra[slice(*own)]) for own in spans])
        return utterance

    def _survey(self, utterances: list[_Utterance], features: Callable[[str], Floats]) -> None:
        """Find the voices. Music forms voices of its own, whose edges say just where to mute it."""
        loud = loud_frames([each.levels for each in utterances]) if utterances else []
        for each, is_loud in zip(utterances, loud, strict=True):
            each.is_loud = is_loud
        if any((each.music[~each.is_mute] > 0).any() for each in utterances):
            self._find_voices(utterances, features)
            if not _mute_music(utterances) and self.options.find_voices:
                return
            for each in utterances:
                each.voices = []
        if self.options.find_voices:
            self._find_voices(utterances, features)

    def _find_voices(self, utterances: list[_Utterance], features: Callable[[str], Floats]) -> None:
        if sum(len(each.levels) for each in utterances) < _SHORTEST_LABEL or not self._printer:
            return
        if len(phrases := [(each, own) for each in utterances for own in each.phrases()]) < 2:
            return

        def frames(some: list[_Phrase]) -> Iterator[Floats]:
            for key, run in groupby(some, lambda phrase: phrase[0].key):
                whole = features(key)
                yield from (whole[np.concatenate([rows for _, rows in own])] for _, own in run)

        suited = self._printer.suited_to(frames(phrases))
        count = -(-len(phrases) // _SECTION)
        edges = [i * len(phrases) // count for i in range(count + 1)]
        sections = (phrases[start:stop] for start, stop in pairwise(edges))
        voices = voices_of(_segments(own, frames(own), suited) for own in sections).tolist()
        segments = ((each, span) for each, own in phrases for span, _ in own)
        for (each, span), voice in zip(segments, voices, strict=True):
            each.voices.append((span, voice))

    def _pieces(self, utterance: _Utterance, usual: int) -> list[tuple[Span, int | None]]:
        frames, longest = len(utterance.levels), int(self.options.cut_seconds * FRAMES_A_SECOND)
        usual = _main([voice for _, voice in utterance.voices] or [usual])
        if not longest or (frames <= min(_ONE_TURN, longest) and not utterance.is_mute.any()):
            return [((0, frames), usual)]
        return [*utterance.pieces(usual, min(LONGEST_PIECE, longest) if frames > longest else None)]


def _main(voices: Iterable[int]) -> int:
    return max((counts := Counter(voices)), key=counts.__getitem__, default=0)


def _mute_music(utterances: list[_Utterance]) -> bool:
    """Mute each long run of pieces that seem to be no speech, and say whether there are any.

    The cues blur at the edges of music. So the rest of a piece's voice has a say, and the larger.
    """
    totals, is_changed = defaultdict[int | None, Floats](lambda: np.zeros(2)), False
    pieces = [[*each.pieces(0, LONGEST_PIECE)] for each in utterances]

    def sums(utterance: _Utterance, span: Span) -> Floats:
        odds = utterance.music[slice(*span)][utterance.is_loud[slice(*span)]]
        return np.array([odds.sum(), len(odds)])

    for each, own in zip(utterances, pieces, strict=True):
        for span, voice in own:
            totals[voice] += sums(each, span)

    def is_music(utterance: _Utterance, piece: tuple[Span, int | None]) -> bool:
        (span, voice), own = piece, sums(utterance, piece[0])
        odds, frames = (totals[voice] - own) * (own[1] > 0)  # A faint piece has no voice.
        others = min(_VOICE_SAY * odds / (frames + FRAMES_A_SECOND), _MOST_SAY)
        return voice is None or bool(utterance.music[slice(*span)].mean() + others > 0)

    for each, own in zip(utterances, pieces, strict=True):
        for is_mute, run in groupby(own, partial(is_music, each)):
            spans = [span for span, _ in run]
            rows = slice(spans[0][0], spans[-1][1])
            if is_mute and rows.stop - rows.start >= _SHORTEST_MUSIC:
                is_changed |= not each.is_mute[rows].all()
                each.is_mute[rows], each.is_loud[rows] = True, False
    return is_changed


def _segments(phrases: list[_Phrase], frames: Iterator[Floats], suited: Suited) -> Segments:
    found, pauses, last = [], [], ("", 0)
    for (utterance, own), each in zip(phrases, frames, strict=True):
        found.append(suited.prints(each, np.cumsum([0, *(len(rows) for _, rows in own)])))
        for (start, stop), _ in own:
            is_next = last[0] == utterance.key and not utterance.is_mute[last[1] : start].any()
            pause = utterance.levels.pause[utterance.between(last[1], start)] if is_next else np.inf
            pauses.append(pause)
            last = utterance.key, stop
    numbers = np.repeat(np.arange(len(phrases)), [len(own) for _, own in phrases])
    prints, errors = map(np.concatenate, zip(*found, strict=True))
    return Segments(prints, errors, numbers, np.array(pauses))


def _statistics(
    voices: list[list[Piece]], heard: dict[str, _Utterance], recorded: Recorded
) -> tuple[list[list[float]], ...]:
    """Return each voice's statistics for CMVN. They are of its speech with its ordinary pauses."""
    counted, found = {key: each.levels.near(each.is_loud) for key, each in heard.items()}, []
    for pieces in voices:
        total = np.zeros((2, 1))
        for piece in (piece for piece in pieces if piece.stop):
            rows = slice(piece.start, piece.stop)
            raw = recorded.raw(piece.utterance)[rows]
            total = total + cmvn_stats(raw[counted[piece.utterance][rows]])
        found.append(np.asarray(total if total[0, -1] > 1 else recorded.stats()).tolist())
    return tuple(found)


def _tell(layout: Layout) -> None:
    def seconds(pieces: Sequence[Piece]) -> str:
        return f"{sum(each.stop - each.start for each in pieces) / FRAMES_A_SECOND:.0f}"

    pieces, voices = layout.pieces, layout.voices.values()
    told = [f"{len(voices)} voices, with {', '.join(map(seconds, voices))} s"] * (len(voices) > 1)
    if cut := [piece.utterance for piece in pieces if not piece.is_whole]:
        told.append(f"{len({*cut})} utterances that are cut into {len(cut)} pieces")
    if silent := [piece for piece in pieces if piece.voice is None]:
        told.append(f"{seconds(silent)} s with no speech")
    log.info("%s has %s.", layout.label, "; ".join(told))
