"""Share a corpus's turns among speakers, and those into batches that each adapt on their own."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from kaldi_bayes.arrays import Floats
from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Judge, Recording, Turn
from kaldi_bayes.experiment.audio_data import read_audio_data
from kaldi_bayes.io.audio import AudioFile, Span
from kaldi_bayes.recognition.audio import Clip
from kaldi_bayes.settings.recordings import FolderOptions
from kaldi_bayes.text.spelling import Token

Options = TypeVar("Options", bound=FolderOptions)

_BATCH = 600.0  # Seconds. More speech adapts no better, and one speaker's can be shared among jobs.


@dataclass(frozen=True)
class Take:
    """A turn, as a job needs it."""

    key: str
    audio: AudioFile
    span: Span
    words: tuple[tuple[Any, ...], ...] = ()  # the fields of each `Token`


@dataclass(frozen=True)
class Batch:
    """Turns of one speaker. For a recording of several channels, it has when the others speak."""

    speaker: str
    takes: tuple[Take, ...]
    others: dict[str, tuple[Span, ...]]  # by the audio's path
    number: int = 0  # among the speaker's, if they have several
    dictionary: Path | None = None  # the speaker's, if there is one for each
    prior: int | None = None  # the corpus's log odds of a wrong transcript, if its own would not do

    @property
    def seconds(self) -> float:
        """How long its speech lasts."""
        return sum(end - start for start, end in (take.span for take in self.takes))

    def clips(self) -> dict[str, Clip]:
        """Return each turn's samples, which are read as they are needed."""

        @cache
        def mix(audio: AudioFile) -> Floats:
            own = [take.span for take in self.takes if take.audio == audio]
            return audio.mix(own, self.others.get(str(audio.path), ()))

        def blocks(take: Take) -> Iterator[Floats]:
            yield from (block @ mix(take.audio) for block in take.audio.blocks(take.span))

        return {
            t.key: Clip([Token(*word) for word in t.words], blocks(t), t.audio.rate, *t.span)
            for t in self.takes
        }


Said = tuple[Recording, Turn, Take]


def read_corpus(
    path: Path, judge: Judge | None, out_dir: Path, options: Options, sounds: Path | None = None
) -> tuple[AudioCorpus, Options]:
    """Read a data directory or a folder, with transcripts if there is a `judge` of those.

    A folder's audio may be in another, `sounds`. With the corpus come the options that suit it.
    """
    if not (path / "wav.scp").exists():
        if judge is None:
            return AudioCorpus.untranscribed(path, without=out_dir), options
        return AudioCorpus.read(path, judge, out_dir, sounds), options
    if (path / "utt2spk").exists():
        for name in ("speakers", "speaker_characters"):
            options.warn_if_given(name, f"with {path / 'utt2spk'}")
        options = replace(options, speakers="one")
    return read_audio_data(path, with_text=judge is not None), options


def key_of(recording: Recording, index: int) -> str:
    """Name one of a recording's turns."""
    return f"{recording.name}#{index}"


def speaker_of(recording: Recording, tier: str | None, options: FolderOptions) -> tuple[str, str]:
    """Return a speaker's name, and the part of the corpus within which it means one person."""
    path = PurePosixPath(recording.name)
    if tier is not None:
        return tier, str({"folder": path.parent, "file": path}.get(options.speakers, ""))
    if options.speaker_characters:
        return path.name[: options.speaker_characters], ""
    if options.speakers == "prosodylab":  # Its files are named experiment_speaker_item.
        return [*path.name.split("_"), path.name][1], ""
    if options.speakers == "one":
        return "speaker", ""
    own = path.parent if options.speakers == "folder" and path.parent.name else path
    return own.name, str(own)


def batches_of(turns: Iterable[Said], options: FolderOptions, whole: bool = False) -> list[Batch]:
    """Return the batches of all speakers. They may have to keep each recording `whole`."""
    speakers: dict[tuple[str, str], list[Said]] = {}
    for said in turns:
        speakers.setdefault(speaker_of(said[0], said[1].tier, options), []).append(said)
    return [each for (name, _), own in speakers.items() for each in _batches(name, own, whole)]


def _batches(speaker: str, turns: list[Said], whole: bool) -> Iterator[Batch]:
    """Cut a speaker's turns into batches of about the same length."""
    total, so_far = sum(turn.end - turn.start for _, turn, _ in turns), 0.0
    size, groups = total / math.ceil(total / _BATCH), dict[int, list[Said]]()
    numbers = dict[str, int]()
    for recording, turn, take in turns:
        number = int((so_far + (turn.end - turn.start) / 2) / size)
        number = numbers.setdefault(recording.name, number) if whole else number
        so_far += turn.end - turn.start
        groups.setdefault(number, []).append((recording, turn, take))
    for place, own in enumerate(groups.values(), 1):
        runs = (list(run) for _, run in groupby(own, lambda said: said[0].name))
        others = {
            str(run[0][0].audio.path): _others(run) for run in runs if run[0][0].audio.channels > 1
        }
        yield Batch(speaker, tuple(take for *_, take in own), others, place * (len(groups) > 1))


def _others(own: list[Said]) -> tuple[Span, ...]:
    """Return when others speak in a recording, around some of one speaker's turns."""
    first, last = min(turn.start for _, turn, _ in own), max(turn.end for _, turn, _ in own)
    theirs = (t for t in own[0][0].turns if t.tier != own[0][1].tier and t.start < t.end)
    return tuple(
        (t.start, t.end) for t in theirs if first - _BATCH < t.end and t.start < last + _BATCH
    )
