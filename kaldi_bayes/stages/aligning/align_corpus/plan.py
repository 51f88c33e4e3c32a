"""Share a corpus's turns among speakers, and those into batches that each adapt on their own."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Recording, Turn
from kaldi_bayes.io.audio import AudioFile, Span
from kaldi_bayes.settings.alignment import CorpusOptions
from kaldi_bayes.text.spelling import Speller, Token

_BATCH = 600.0  # Seconds. More speech adapts no better, and one speaker's can be shared among jobs.


@dataclass(frozen=True)
class Piece:
    """A turn, as a job needs it."""

    key: str
    audio: AudioFile
    span: Span
    words: tuple[tuple[str, tuple[str, ...]], ...]  # the fields of each `Token`


@dataclass(frozen=True)
class Batch:
    """Turns of one speaker. For a recording of several channels, it has when the others speak."""

    speaker: str
    pieces: tuple[Piece, ...]
    others: dict[str, tuple[Span, ...]]  # by the audio's path

    @property
    def seconds(self) -> float:
        """How long its speech lasts."""
        return sum(end - start for start, end in (piece.span for piece in self.pieces))


def key_of(recording: Recording, index: int) -> str:
    """Name one of a recording's turns."""
    return f"{recording.name}#{index}"


def speaker_of(recording: Recording, tier: str | None, options: CorpusOptions) -> tuple[str, str]:
    """Return a speaker's name, and the part of the corpus within which it means one person."""
    path = PurePosixPath(recording.name)
    if tier is not None:
        return tier, str({"folder": path.parent, "file": path, "one": ""}[options.speakers])
    if options.speaker_characters:
        return path.name[: options.speaker_characters], ""
    if options.speakers == "one":
        return "speaker", ""
    own = path.parent if options.speakers == "folder" and path.parent.name else path
    return own.name, str(own)


@dataclass
class Plan:
    """What is to be aligned, and what cannot be."""

    batches: list[Batch] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)  # by the key of a turn
    words: int = 0  # without notes in brackets
    unknown: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # a recording for each unknown word

    @classmethod
    def of(cls, corpus: AudioCorpus, speller: Speller, options: CorpusOptions) -> "Plan":
        """Look up every word, and make the batches."""
        plan, speakers = cls(), dict[tuple[str, str], list[tuple[Recording, Turn, Piece]]]()
        for recording in corpus.recordings:
            for index, turn in enumerate(recording.turns):
                key, tokens = key_of(recording, index), speller.tokens(turn.text)
                if turn.end <= turn.start:
                    plan.faults[key] = "it lies outside the audio"
                elif tokens:
                    plan._count(tokens, recording)
                    words = tuple((token.label, token.spellings) for token in tokens)
                    piece = Piece(key, recording.audio, (turn.start, turn.end), words)
                    speaker = speaker_of(recording, turn.tier, options)
                    speakers.setdefault(speaker, []).append((recording, turn, piece))
        plan.batches = [b for (name, _), turns in speakers.items() for b in _batches(name, turns)]
        return plan

    def _count(self, tokens: list[Token], recording: Recording) -> None:
        for token in (token for token in tokens if not token.is_note):
            self.words += 1
            if not token.spellings:
                self.unknown[token.label] += 1
                self.examples.setdefault(token.label, recording.name)


def _batches(speaker: str, turns: list[tuple[Recording, Turn, Piece]]) -> Iterator[Batch]:
    """Cut a speaker's turns into batches of about the same length."""
    total, so_far = sum(turn.end - turn.start for _, turn, _ in turns), 0.0
    size, groups = total / math.ceil(total / _BATCH), dict[int, list[Piece]]()
    others: dict[int, dict[str, tuple[Span, ...]]] = {}
    for recording, turn, piece in turns:
        number = int((so_far + (turn.end - turn.start) / 2) / size)
        so_far += turn.end - turn.start
        groups.setdefault(number, []).append(piece)
        known, path = others.setdefault(number, {}), str(recording.audio.path)
        if recording.audio.channels > 1 and path not in known:
            theirs = (each for each in recording.turns if each.tier != turn.tier)
            known[path] = tuple((each.start, each.end) for each in theirs if each.start < each.end)
    return (Batch(speaker, tuple(own), others[number]) for number, own in groups.items())
