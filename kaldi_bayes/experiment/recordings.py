"""Where a data directory's utterances lie in its recordings, and CTM files."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.evaluation.word_finders import Span
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.io import read_text_table, to_bytes, to_str

TimedWord = tuple[str, Span, float]  # The word, its frames and its confidence.

_USUAL_FRAME_SHIFT = 0.01


class Recordings:
    """Where a data directory's utterances lie in its audio files."""

    def __init__(self, data: DataDir, frame_shift: float | None = None) -> None:
        self._segments = _Table(data / "segments", "a recording, a start and an end", (3, 4))
        self._files = _Table(data / "reco2file_and_channel", "a file and a channel", (2,))
        if frame_shift is None and (path := data / "frame_shift").exists():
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
