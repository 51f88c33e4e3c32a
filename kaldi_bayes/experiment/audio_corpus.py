"""A folder of recordings, which may each be beside a transcript of the same name."""

import logging
import os
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from kaldi_bayes.errors import InputError, UtteranceError, absence, some_of
from kaldi_bayes.io.audio import SUFFIXES, UNREADABLE, AudioFile
from kaldi_bayes.io.text import to_bytes
from kaldi_bayes.io.textgrids import parse_textgrid
from kaldi_bayes.io.transcripts import UNREAD, spoken_text
from kaldi_bayes.io.typed_text import read_typed

log = logging.getLogger(__name__)

_TRANSCRIPTS = ".lab", ".txt", ".textgrid", ".srt", ".vtt", ".json", *UNREAD  # The first is used.
_TIMED, _AUDIO = _TRANSCRIPTS[3:6], SUFFIXES + UNREADABLE
_NOT_SPEAKERS = "notes", "note", "comments", "comment"

Judge = Callable[[str], float]


@dataclass(frozen=True)
class Turn:
    """What one speaker says in a stretch of a recording. A `tier` names that speaker."""

    text: str
    start: float
    end: float
    tier: str | None = None
    key: str = ""  # in a data directory
    fault: str = ""  # why it cannot be aligned, if that is known already


@dataclass(frozen=True)
class Recording:
    """An audio file and its transcript. Its `name` is its path in the corpus, without a suffix."""

    name: str
    audio: AudioFile
    turns: tuple[Turn, ...]
    tiers: tuple[str | None, ...]  # all its speakers, even those who say nothing
    shown: str  # its name in the report
    encoding: str = ""  # the transcript's, if it had to be guessed


@dataclass(frozen=True)
class AudioCorpus:
    """The recordings that can be read, and the fault of each file that cannot, by its path."""

    recordings: list[Recording]
    faults: dict[str, str]

    @classmethod
    def read(cls, folder: Path, judge: Judge | None, without: Path) -> "AudioCorpus":
        """Read every header and transcript, but for those in the folder `without`.

        `judge` says how much a text looks like the language, which tells older encodings apart.
        With none, there are no transcripts, and a recording is one turn.
        """
        if not folder.is_dir():
            raise InputError(absence(folder, "directory"))
        corpus = cls([], {})
        for paths in _namesakes(folder, without, corpus.faults):
            audio, texts = (
                _by_suffix(paths, each) for each in (_AUDIO, _TRANSCRIPTS if judge else ())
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

    @classmethod
    def untranscribed(cls, path: Path, without: Path) -> "AudioCorpus":
        """Read the headers of a folder's recordings, or that of one file."""
        if path.is_dir():
            return cls.read(path, None, without)
        if not path.exists():
            raise InputError(absence(path, "file or directory"))
        return cls([_recording(path.stem, path, [], None)], {})

    @cached_property
    def keys(self) -> dict[str, str]:
        """Each recording's name in CTM files: without its folders, if that tells all apart."""
        names = [each.name for each in self.recordings]
        keys = ["_".join(PurePosixPath(name).name.split()) for name in names]
        if len({*keys}) < len(keys):
            keys = ["_".join(name.split()) for name in names]
        if len({*keys}) < len(keys):
            keys = [quote(to_bytes(name)) for name in names]
        return dict(zip(names, keys, strict=True))

    def warn_of_low_rates(self, rate: float, effect: str) -> None:
        """Name the recordings whose sample rate is below a model's."""
        if narrow := [each.name for each in self.recordings if each.audio.rate < 0.9 * rate]:
            log.warning(
                "%d recordings have a lower sample rate than the model's %g Hz, so they lack some "
                "of the sound that it expects, and %s: %s",
                *(len(narrow), rate, effect, some_of(narrow)),
            )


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
        for stem in [stem for stem, paths in groups.items() if not _by_suffix(paths, _AUDIO)]:
            if _by_suffix(groups.get(short := stem.rpartition(".")[0], []), _AUDIO):
                groups[short] += _by_suffix(groups.pop(stem), _TIMED)  # talk.en.srt, talk.wav.json
        yield from groups.values()


def _recording(name: str, path: Path, texts: list[Path], judge: Judge | None) -> Recording:
    if path.suffix.lower() in UNREADABLE:
        raise UtteranceError("this format cannot be read. Convert it to WAV or FLAC")
    if judge and not texts:
        raise UtteranceError("there is no .lab, .txt, .TextGrid, .srt, .vtt or .json of its name")
    if texts and (advice := UNREAD.get(texts[0].suffix.lower())):
        raise UtteranceError(f"{texts[0].name} is in a form that is not read. {advice}")
    for each in (path, *texts[:1]):
        if not each.is_file():
            raise UtteranceError(absence(each, "file"))
    audio, shown = AudioFile.at(path), name + path.suffix
    if judge is None:
        return Recording(name, audio, (Turn("", 0.0, audio.duration),), (None,), shown)
    suffix = texts[0].suffix.lower()
    text, encoding = read_typed(texts[0], lambda text: judge(_said(text, suffix)))
    try:
        if suffix != ".textgrid":
            turn = Turn(spoken_text(text, suffix), 0.0, audio.duration)
            return Recording(name, audio, (turn,), (None,), shown, encoding)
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
    return Recording(name, audio, tuple(turns), tuple(names), shown, encoding)


def _said(text: str, suffix: str) -> str:
    try:
        if suffix != ".textgrid":
            return spoken_text(text, suffix)
        return " ".join(own for _, intervals in parse_textgrid(text) for *_, own in intervals)
    except UtteranceError:
        return ""
