"""Turn speech as it is found into lattices and timed words: survey it, and decode each voice."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.acoustics.listener import Conditions
from kaldi_bayes.alignment.timing import Clock
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.evaluation.confidence import Calibration
from kaldi_bayes.evaluation.mbr import decode_mbr
from kaldi_bayes.evaluation.posteriors import PathPosterior
from kaldi_bayes.evaluation.word_times import word_times
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.io.audio_features import FeatureExtractor
from kaldi_bayes.options import Options, pick
from kaldi_bayes.recognition.audio import SILENT, AudioFeatures, Clip
from kaldi_bayes.recognition.decoding import SpeakerDecoder, system_for
from kaldi_bayes.recognition.layout import Layout, Piece, Recorded
from kaldi_bayes.recognition.rescoring import Speech
from kaldi_bayes.recognition.search import Searched
from kaldi_bayes.recognition.survey import Surveyor
from kaldi_bayes.settings.decoding import DecodeOptions, SearchOptions, SurveyOptions
from kaldi_bayes.settings.scoring import MbrOptions, ReadingOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.profile import Profile


@dataclass(frozen=True)
class Word:
    """A recognised word, from `start` to `end` in seconds.

    Its `confidence` is the chance that it is right, as `decode-mbr` gives it. Its `speaker` is the
    name of its voice, if that is known.
    """

    label: str
    start: float
    end: float
    confidence: float
    speaker: str | None = None


@dataclass(frozen=True)
class Line:
    """One piece of a recording, with its words. `snr` and `decay` are as in an `Alignment`."""

    speaker: str
    start: float
    end: float
    words: tuple[Word, ...]
    snr: float | None = None
    decay: float | None = None
    fault: str = ""  # why it could not be decoded

    @property
    def text(self) -> str:
        """Its words."""
        return " ".join(word.label for word in self.words)


@dataclass
class Decoded:
    """What came of a label's utterances."""

    layout: Layout
    lattices: dict[str, io.Lattice] = field(default_factory=dict)  # by utterance
    faults: dict[str, str] = field(default_factory=dict)  # by piece
    conditions: dict[str, Conditions] = field(default_factory=dict)  # by piece


@dataclass(frozen=True)
class Transcriber:
    """Takes any number of labels, one at a time. It keeps nothing of them."""

    decoder: SpeakerDecoder
    surveyor: Surveyor
    reading: ReadingOptions

    @classmethod
    def of(cls, exp_dir: Path, graph: GraphDir, options: Sequence[Options]) -> "Transcriber":
        """Check a model against a graph. Options that are not given have their defaults."""
        own, beams = pick(options, DecodeOptions), pick(options, SearchOptions)
        system = system_for(exp_dir, graph, own)
        decoder = SpeakerDecoder(system, graph, beams, own, pick(options, SpeakerModelOptions))
        surveyor = Surveyor(system, pick(options, SurveyOptions))
        return cls(decoder, surveyor, pick(options, ReadingOptions))

    def decode(
        self,
        profile: Profile,
        speech: Speech,
        recorded: Recorded,
        found: Searched,
        progress: Callable[[float], None] = lambda share: None,
    ) -> Decoded:
        """Decode a label's speech. Its main voice has the `profile`, and others start afresh."""
        decoder = self.decoder
        layout = self.surveyor.layout(speech.name, speech.keys, speech.features, recorded)
        result = Decoded(layout)

        def pieces() -> Iterable[tuple[str, io.Lattice | None]]:
            done = 0
            for number, name in enumerate(layout.voices):
                voice = speech if layout.is_plain else layout.speech(name, speech, recorded)
                voice = voice.listened_to(decoder.listener)
                result.conditions |= {key: each for each in voice.conditions for key in each.keys}
                for each in decoder.decode(
                    decoder.new_speaker() if number else profile, voice, found
                ):
                    if each.utterance is None:
                        result.faults[each.key] = str(each.result)
                    yield each.key, each.lattice
                progress((done := done + len(voice.keys)) / len(layout.pieces))

        joined = layout.joined(pieces(), decoder.silence, speech.own)
        result.lattices = {key: lattice for key, lattice in joined if lattice is not None}
        return result

    def words(
        self, lattice: SortedLattice, clock: Clock, turns: Sequence[tuple[str, int, int]] = ()
    ) -> list[list[Word]]:
        """Return a lattice's words, for each of some speakers' `turns` or else in one list.

        A word belongs to the last turn that begins, in frames, before its middle.
        """
        graph, turns = self.decoder.graph_dir, turns or [("", 0, 0)]
        posterior = PathPosterior.of(lattice, self.reading.lmwt, self.reading.word_ins_penalty)
        best = decode_mbr(posterior)
        if unknown := set(best.words.tolist()) - graph.words.keys():
            raise UtteranceError(f"word {min(unknown)} is not in {graph.words_file}")
        tables = self.decoder.system.model.transitions
        spans = word_times(posterior, best, tables, graph.word_finder)
        calibration = Calibration(MbrOptions.confidence_slope, MbrOptions.confidence_offset)
        found, place = [list[Word]() for _ in turns], 0
        for word, span, sure in zip(
            best.words, spans, calibration.apply(best.confidences), strict=True
        ):
            while place + 1 < len(turns) and turns[place + 1][1] <= sum(span) / 2:
                place += 1
            start, end = (_seconds(clock, frame) for frame in span)
            speaker = turns[place][0] or None
            found[place].append(Word(graph.words[word], start, end, round(float(sure), 3), speaker))
        return found

    def transcribe(
        self,
        clips: Mapping[str, Clip],
        extractor: FeatureExtractor,
        name: str,
        found: Searched,
        progress: Callable[[float], None] = lambda share: None,
    ) -> tuple[dict[str, list[Line] | str], dict[str, io.Lattice]]:
        """Return each clip's lines or else its fault, and the lattices. The clips share a label."""
        pipeline = self.decoder.system.pipeline
        raw, faults = (audio := AudioFeatures(extractor, pipeline)).raw(clips)
        results: dict[str, list[Line] | str] = {
            k: [] if f == SILENT else f for k, f in faults.items()
        }
        if not raw:
            return results, {}
        stats = audio.filled(raw)
        recorded = Recorded(lambda key: raw[key][0], pipeline, lambda: stats)
        speech = Speech(name, [*raw], raw, lambda key: pipeline.apply(raw[key][0], stats))
        decoded = self.decode(self.decoder.new_speaker(), speech, recorded, found, progress)
        for key, pieces in decoded.layout.spoken.items():
            clock = Clock(extractor.mfcc.step, 0.0, clips[key].start, clips[key].end)
            try:
                results[key] = self._lines(decoded, key, pieces, clock)
            except UtteranceError as error:
                results[key] = str(error)
        return results, decoded.lattices

    def _lines(
        self, decoded: Decoded, key: str, pieces: list[tuple[str, Piece]], clock: Clock
    ) -> list[Line]:
        if key not in decoded.lattices:
            raise UtteranceError(decoded.faults[pieces[0][1].key])
        turns = [(name, piece.start, piece.stop) for name, piece in pieces]
        words, lines = self.words(SortedLattice.of(decoded.lattices[key]), clock, turns), []
        for (name, piece), own in zip(pieces, words, strict=False):
            times = _seconds(clock, piece.start), _seconds(clock, piece.stop)
            _, snr, decay, _ = decoded.conditions[piece.key]
            lines.append(
                Line(name, *times, tuple(own), snr, decay, decoded.faults.get(piece.key, ""))
            )
        return lines


def _seconds(clock: Clock, frame: int) -> float:
    """Return Kaldi's time for a frame."""
    time = clock.start + frame * clock.step
    return round(time if clock.end is None else min(time, clock.end), 6)
