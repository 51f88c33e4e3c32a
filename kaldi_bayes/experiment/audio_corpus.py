"""A folder of recordings, each beside a transcript of the same name."""

import os
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError, UtteranceError, absence
from kaldi_bayes.io.audio import SUFFIXES, UNREADABLE, AudioFile
from kaldi_bayes.io.textgrids import parse_textgrid
from kaldi_bayes.io.typed_text import read_typed

_TRANSCRIPTS = ".lab", ".txt", ".textgrid"  # The first that is there is used.
_NOT_SPEAKERS = "notes", "note", "comments", "comment"


@dataclass(frozen=True)
class Turn:
    """What one speaker says in a stretch of a recording. Only a TextGrid's turns have a tier."""

    text: str
    start: float
    end: float
    tier: str | None = None


@dataclass(frozen=True)
class Recording:
    """An audio file and its transcript. Its `name` is its path in the corpus, without a suffix."""

    name: str
    audio: AudioFile
    turns: tuple[Turn, ...]
    tiers: tuple[str | None, ...]  # all its speakers, even those who say nothing
    encoding: str  # the transcript's, if it had to be guessed


@dataclass(frozen=True)
class AudioCorpus:
    """The recordings that can be aligned, and the fault of each file that cannot, by its path."""

    recordings: list[Recording]
    faults: dict[str, str]

    @classmethod
    def read(cls, folder: Path, judge: Callable[[str], float], without: Path) -> "AudioCorpus":
        """Read every header and transcript, but for those in the folder `without`.

        `judge` says how much a text looks like the language, which tells older encodings apart.
        """
        if not folder.is_dir():
            raise InputError(absence(folder, "directory"))
        corpus = cls([], {})
        for paths in _namesakes(folder, without, corpus.faults):
            audio, texts = (
                _by_suffix(paths, each) for each in (SUFFIXES + UNREADABLE, _TRANSCRIPTS)
            )
            for path in audio[1:]:
                corpus.faults[_name(path, folder)] = f"{audio[0].name} has its name, and is used"
            try:
                if audio:
                    name = _name(audio[0].with_suffix(""), folder)
                    corpus.recordings.append(_recording(name, audio[0], texts, judge))
                elif texts and texts[0].suffix.lower() == ".lab":  # The others may be anything.
                    raise UtteranceError("there is no audio file of its name")
            except UtteranceError as error:
                corpus.faults[_name((audio or texts)[0], folder)] = str(error)
        if not corpus.recordings and not corpus.faults:
            raise InputError(f"{folder} has no audio files ({', '.join(SUFFIXES)}).")
        return corpus


def _name(path: Path, folder: Path) -> str:
    return path.relative_to(folder).as_posix()


def _by_suffix(paths: list[Path], suffixes: tuple[str, ...]) -> list[Path]:
    return [path for suffix in suffixes for path in paths if path.suffix.lower() == suffix]


def _namesakes(folder: Path, without: Path, faults: dict[str, str]) -> Iterator[list[Path]]:
    """Yield the files of each name. Hidden ones are left out, and links are followed once."""
    seen = {without.resolve()}

    def note(error: OSError) -> None:
        faults[_name(Path(error.filename), folder)] = f"cannot list it: {error.strerror}"

    for root, folders, files in os.walk(folder, onerror=note, followlinks=True):
        if (real := Path(root).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if name[0] != "." and name != "__MACOSX")
        groups: dict[str, list[Path]] = {}
        for path in (Path(root, name) for name in sorted(files) if name[0] != "."):
            groups.setdefault(unicodedata.normalize("NFC", path.stem), []).append(path)
        yield from groups.values()


def _recording(
    name: str, path: Path, texts: list[Path], judge: Callable[[str], float]
) -> Recording:
    if path.suffix.lower() in UNREADABLE:
        raise UtteranceError("this format cannot be read. Convert it to WAV or FLAC")
    if not texts:
        raise UtteranceError("there is no .lab, .txt or .TextGrid file of its name")
    for each in (path, texts[0]):
        if not each.is_file():
            raise UtteranceError(absence(each, "file"))
    audio, is_grid = AudioFile.at(path), texts[0].suffix.lower() == ".textgrid"
    text, encoding = read_typed(texts[0], (lambda grid: judge(_said(grid))) if is_grid else judge)
    if not is_grid:
        return Recording(name, audio, (Turn(text, 0.0, audio.duration),), (None,), encoding)
    try:
        tiers = parse_textgrid(text)
    except UtteranceError as error:
        raise UtteranceError(f"{texts[0].name}: {error}") from None
    if {"words", "phones"} <= {tier.rpartition(" - ")[2] for tier, _ in tiers}:
        raise UtteranceError(
            f"{texts[0].name} is already an alignment. A transcript has a tier for each speaker"
        )
    turns, names = [], list[str | None]()
    for tier, intervals in tiers:
        if (tier := " ".join(tier.split()) or "speaker").lower() in _NOT_SPEAKERS:
            continue
        while tier in names:
            tier += "'"
        names.append(tier)
        spoken = (interval for interval in sorted(intervals) if interval[2].strip())
        turns += [Turn(said, max(a, 0.0), min(b, audio.duration), tier) for a, b, said in spoken]
    return Recording(name, audio, tuple(turns), tuple(names), encoding)


def _said(grid: str) -> str:
    try:
        return " ".join(text for _, intervals in parse_textgrid(grid) for *_, text in intervals)
    except UtteranceError:
        return ""
