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
from kaldi_bayes.experiment.tiers import speakers_of
from kaldi_bayes.io.audio import SUFFIXES, VIDEOS, AudioFile
from kaldi_bayes.io.text import to_bytes
from kaldi_bayes.io.textgrids import parse_textgrid
from kaldi_bayes.io.transcripts import UNREAD, spoken_text
from kaldi_bayes.io.typed_text import read_typed

log = logging.getLogger(__name__)

_TRANSCRIPTS = ".lab", ".txt", ".textgrid", ".srt", ".vtt", ".json", *UNREAD  # The first is used.
_TIMED = _TRANSCRIPTS[3:6]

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
    def read(
        cls, folder: Path, judge: Judge | None, without: Path, sounds: Path | None = None
    ) -> "AudioCorpus":
        """Read every header and transcript, but for those in the folder `without`.

        `judge` says how much a text looks like the language, which tells older encodings apart.
        With none, there are no transcripts, and a recording is one turn. A transcript's audio may
        be anywhere in the folder `sounds`.
        """
        corpus, passed = cls([], {}), list[Path]()
        elsewhere = _sounds_in(sounds, without) if sounds else {}
        for paths in _namesakes(folder, without, corpus.faults, passed):
            audio, texts = (
                _by_suffix(paths, SUFFIXES),
                _by_suffix(paths, _TRANSCRIPTS if judge else ()),
            )
            own = [*audio, *texts, *paths][0]
            for path in audio[1:]:
                if path.suffix.lower() in VIDEOS:  # Its sound has probably been taken out of it.
                    passed.append(path)
                else:
                    corpus.faults[_name(path, folder)] = f"{own.name} has its name, and is used"
            try:
                if texts and not audio:
                    audio = _matching(_name(own, folder), elsewhere.get(_stem(own), []))
                if audio:
                    name = _name(own.with_suffix(""), folder)
                    corpus.recordings.append(_recording(name, audio[0], texts, judge))
                elif own.suffix.lower() == ".lab" and judge:  # The others may be anything.
                    raise UtteranceError("there is no audio file of its name")
                else:
                    passed += paths
            except UtteranceError as error:
                corpus.faults[_name(own, folder)] = str(error)
        if not corpus.recordings and not corpus.faults:
            raise InputError(f"{folder} has no audio files ({', '.join(SUFFIXES)}).")
        if passed:
            log.warning(
                "Passing over %d files and folders in %s that are hidden, are second links or "
                "copies, or have no audio: %s",
                *(len(passed), folder, some_of([_name(each, folder) for each in passed])),
            )
        return corpus

    @classmethod
    def untranscribed(cls, path: Path, without: Path) -> "AudioCorpus":
        """Read the headers of a folder's recordings, or that of one file."""
        if path.is_dir():
            return cls.read(path, None, without)
        if not path.exists():
            raise InputError(absence(path, "file or directory"))
        return cls([_recording(path.stem, path, [], None)], {})

    @property
    def names(self) -> list[str]:
        """What the results of every file would be called, even of those that cannot be read."""
        failed = (each for name in self.faults for each in (name, name.rpartition(".")[0]))
        return [*(each.name for each in self.recordings), *filter(None, failed)]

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


def _stem(path: Path) -> str:
    return unicodedata.normalize("NFC", path.stem)


def _namesakes(
    folder: Path, without: Path, faults: dict[str, str], passed: list[Path]
) -> Iterator[list[Path]]:
    """Yield the files of each name. Hidden ones are left out, and links are followed once."""
    if not folder.is_dir():
        raise InputError(absence(folder, "directory"))
    seen, out = set[Path](), without.resolve()

    def note(error: OSError) -> None:
        faults[_name(Path(error.filename), folder)] = f"cannot list it: {error.strerror}"

    for root, folders, files in os.walk(folder, onerror=note, followlinks=True):
        if (real := Path(root).resolve()) == out:
            _check_no_audio(without, folder)
        if real == out or real in seen:
            passed += [Path(root)] * (real != out)
            folders.clear()
            continue
        seen.add(real)
        hidden = (Path(root, name) for name in (*folders, *files) if name[0] == ".")
        passed += (
            p for p in hidden if p.name[:2] != "._" and (p.is_dir() or p.suffix.lower() in SUFFIXES)
        )
        folders[:] = sorted(name for name in folders if name[0] != "." and name != "__MACOSX")
        groups: dict[str, list[Path]] = {}
        for path in (Path(root, name) for name in sorted(files) if name[0] != "."):
            groups.setdefault(_stem(path), []).append(path)
        for stem, paths in list(groups.items()):  # talk.en.srt and talk.wav.json are talk.wav's.
            owner = groups.get(stem.rpartition(".")[0], [])
            if _by_suffix(owner, SUFFIXES) and len(_by_suffix(paths, _TIMED)) == len(paths):
                owner += groups.pop(stem)
        yield from groups.values()


def _check_no_audio(out_dir: Path, corpus: Path) -> None:
    """Raise InputError if recordings lie among the results. Those in data/wav are our copies."""
    for path in out_dir.rglob("*"):
        if path.suffix.lower() in SUFFIXES and path.parent != out_dir / "data/wav":
            raise InputError(
                f"The output directory {out_dir} is a folder of {corpus} that holds recordings, "
                f"such as {path.name}. Name another, or they would be left out."
            )


def _sounds_in(folder: Path, without: Path) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for paths in _namesakes(folder, without, {}, []):
        for path in _by_suffix(paths, SUFFIXES)[:1]:
            found.setdefault(_stem(path), []).append(path)
    return found


def _matching(name: str, sounds: list[Path]) -> list[Path]:
    """Return the one of several recordings of a name that is in the same folders as its text."""
    folders = PurePosixPath(name).parent.parts
    found = [p for p in sounds if len(sounds) == 1 or p.parent.parts[-len(folders) :] == folders]
    if sounds and len(found) != 1:
        raise UtteranceError(f"several recordings have its name: {some_of(list(map(str, sounds)))}")
    return found


def _recording(name: str, path: Path, texts: list[Path], judge: Judge | None) -> Recording:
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
    speakers = speakers_of(tiers)
    turns = tuple(
        Turn(said, max(start, 0.0), min(end, audio.duration), speaker)
        for speaker, own in speakers.items()
        for start, end, said in own
    )
    return Recording(name, audio, turns, tuple(speakers), shown, encoding)


def _said(text: str, suffix: str) -> str:
    try:
        if suffix != ".textgrid":
            return spoken_text(text, suffix)
        return " ".join(own for _, intervals in parse_textgrid(text) for *_, own in intervals)
    except UtteranceError:
        return ""
