"""CTM files, and what the lang and data directories say about words and time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.evaluation.word_finders import Lexicon, Span, WordBoundaries, WordFinder
from kaldi_bayes.io import read_text_table, to_bytes, to_str
from kaldi_bayes.io.text import read_lines

TimedWord = tuple[str, Span, float]  # The word, its frames and its confidence.

_PHONE_KINDS = (["nonword"], ["begin"], ["internal"], ["end"], ["singleton"])
_USUAL_FRAME_SHIFT = 0.01


def word_finder_file(lang_dir: Path) -> Path:
    """Return the file that tells where words begin and end."""
    for name in ("word_boundary.int", "align_lexicon.int"):
        if (path := lang_dir / "phones" / name).exists():
            return path
    raise InputError(
        f"{lang_dir / 'phones'} has neither word_boundary.int nor align_lexicon.int, so words "
        "cannot be timed. Name the lang directory, or use --skip-ctm."
    )


def read_word_finder(path: Path) -> WordFinder:
    """Read the file that `word_finder_file` chose."""
    if path.name == "word_boundary.int":
        kinds = {}
        for phone, fields in read_text_table(path).items():
            if not phone.isdecimal() or fields not in _PHONE_KINDS:
                raise InputError(f"{path}, key {phone}: expected a phone-id and its place in words")
            kinds[int(phone)] = fields[0]
        return WordBoundaries(kinds, str(path))
    pronunciations: dict[int, list[tuple[int, ...]]] = {}
    for number, line in read_lines(path):
        ids = line.split()
        if len(ids) < 3 or not all(map(bytes.isdigit, ids)):
            raise InputError(f"{path}, line {number}: expected two word-ids, then phone-ids")
        pronunciations.setdefault(int(ids[0]), []).append(tuple(map(int, ids[2:])))
    return Lexicon(pronunciations, str(path))


class Recordings:
    """Where a data directory's utterances lie in its audio files."""

    def __init__(self, data_dir: Path, frame_shift: float | None = None) -> None:
        self._segments = _Table(data_dir / "segments", "a recording, a start and an end", (3, 4))
        self._files = _Table(data_dir / "reco2file_and_channel", "a file and a channel", (2,))
        if frame_shift is None and (path := data_dir / "frame_shift").exists():
            frame_shift = _seconds(to_str(path.read_bytes()).strip(), str(path))
        self._frame_shift = frame_shift or _USUAL_FRAME_SHIFT

    def ctm(self, utterances: Mapping[str, Iterable[TimedWord]]) -> bytes:
        """Return the words in sclite's order: by file, channel and time."""
        lines = []
        for key, words in utterances.items():
            recording, start, *_ = self._segments.get(key, (key, "0"))
            file, channel = self._files.get(recording, (recording, "1"))
            offset = _seconds(start, f"{self._segments.path}, key {key}")
            for word, (first, end), confidence in words:
                time, duration = (
                    offset + first * self._frame_shift,
                    (end - first) * self._frame_shift,
                )
                line = f"{file} {channel} {time:.3f} {duration:.3f} {word} {confidence:.3f}\n"
                lines.append((to_bytes(file), to_bytes(channel), time, to_bytes(line)))
        return b"".join(line for *_, line in sorted(lines))


class _Table:
    """A file that a data directory may lack, but that is complete if it is there."""

    def __init__(self, path: Path, meaning: str, widths: tuple[int, ...]) -> None:
        self.path = path
        self._rows = read_text_table(path) if path.exists() else None
        for key, fields in (self._rows or {}).items():
            if len(fields) not in widths:
                raise InputError(f"{path}, key {key}: expected {meaning}")

    def get(self, key: str, without_file: Sequence[str]) -> Sequence[str]:
        if self._rows is None:
            return without_file
        if key not in self._rows:
            raise InputError(f"{self.path} has no entry for {key}")
        return self._rows[key]


def _seconds(text: str, place: str) -> float:
    try:
        if math.isfinite(seconds := float(text)) and seconds >= 0:
            return seconds
    except ValueError:
        pass
    raise InputError(f"{place}: expected a time in seconds, not {text!r}")
