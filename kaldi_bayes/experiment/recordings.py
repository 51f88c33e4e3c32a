"""Where a data directory's utterances lie in its recordings, and CTM files."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from kaldi_bayes.errors import InputError
from kaldi_bayes.evaluation.word_finders import Span
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.io import read_text_table, to_bytes, to_str

TimedWord = tuple[str, Span, float | None]  # The word, its frames and any confidence.

_USUAL_FRAME_SHIFT = 0.01


class Place(NamedTuple):
    """Where an utterance lies, in seconds. Its `end` is None if that is the recording's."""

    recording: str
    file: str
    channel: str
    start: float
    end: float | None


class Recordings:
    """Where a data directory's utterances lie in its audio files."""

    def __init__(self, data: DataDir, frame_shift: float | None = None) -> None:
        self._segments = _Table(data / "segments", "a recording, a start and an end", (3, 4))
        self._files = _Table(data / "reco2file_and_channel", "a file and a channel", (2,))
        if frame_shift is None and (path := data / "frame_shift").exists():
            frame_shift = _seconds(to_str(path.read_bytes()).strip(), str(path))
        self.frame_shift = frame_shift or _USUAL_FRAME_SHIFT
        self._data = data

    def place(self, utt: str) -> Place:
        """Return where an utterance lies. Without `segments`, it is a recording of its own."""
        recording, start, end, *_ = self._segments.get(utt, (utt, "0", "-1"))
        where = f"{self._segments.path}, key {utt}"
        stop = None if end.rstrip("0").rstrip(".") == "-1" else _seconds(end, where)
        file, channel = self._files.get(recording, (recording, "1"))
        return Place(recording, file, channel, _seconds(start, where), stop)

    def duration(self, recording: str) -> float | None:
        """Return a recording's seconds, if the data directory has them."""
        return self._durations.get(recording)

    @cached_property
    def _durations(self) -> dict[str, float]:
        names = ["reco2dur"] if self._segments.path.exists() else ["reco2dur", "utt2dur"]
        for path in self._data.existing(*names):
            rows = read_text_table(path).items()
            return {key: _seconds(" ".join(fields), f"{path}, key {key}") for key, fields in rows}
        return {}

    def ctm(self, utterances: Mapping[str, Iterable[TimedWord]]) -> bytes:
        """Return the words in sclite's order: by file, channel and time."""
        lines = []
        for key, words in utterances.items():
            _, file, channel, offset, _ = self.place(key)
            for word, (first, end), confidence in words:
                time, duration = offset + first * self.frame_shift, (end - first) * self.frame_shift
                rest = "" if confidence is None else f" {confidence:.3f}"
                line = f"{file} {channel} {time:.3f} {duration:.3f} {word}{rest}\n"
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
