"""Where a data directory's utterances lie in its recordings, and CTM files."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from kaldi_bayes.alignment.timing import Clock
from kaldi_bayes.errors import InputError
from kaldi_bayes.evaluation.word_finders import Span
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.frame_shift import Lengths, find_frame_times, seconds_in
from kaldi_bayes.io import read_text_table, to_bytes
from kaldi_bayes.io.audio import duration_of
from kaldi_bayes.io.spreadsheets import ctm_line

TimedWord = tuple[str, tuple[float, float], float | None]  # with its seconds, and any confidence

_CONSIDERED, _COMPARED = 200, 15  # utterances, of which the longest show the frame shift


class Place(NamedTuple):
    """Where an utterance lies, in seconds. Its `end` is None if that is the recording's."""

    recording: str
    file: str
    channel: str
    start: float
    end: float | None


def segment_times(start: str, end: str, where: str) -> tuple[float, float | None]:
    """Read the times on a line of `segments`. An end of -1, which is the recording's, is None."""
    stop = None if end.rstrip("0").rstrip(".") == "-1" else seconds_in(end, where)
    return seconds_in(start, where), stop


class Recordings:
    """Where a data directory's utterances lie in its audio files."""

    def __init__(
        self, data: DataDir, frame_shift: float | None = None, model_dir: Path | None = None
    ) -> None:
        self._segments = _Table(data / "segments", "a recording, a start and an end", (3, 4))
        self._files = _Table(data / "reco2file_and_channel", "a file and a channel", (2,))
        self._data, self._given_shift, self._model_dir = data, frame_shift, model_dir
        self._measured: dict[str, float | None] = {}

    @cached_property
    def frame_times(self) -> Clock:
        """Where frames lie in time, by all that the directory and the model's options say."""
        return find_frame_times(self._data, self._model_dir, self._given_shift, self._lengths())

    def _lengths(self) -> Lengths:
        """Return the frames and seconds of some long utterances, if both can be had."""
        data = self._data
        if not data.existing("utt2spk"):
            return []
        some = data.utterances[:: 1 + len(data.utterances) // _CONSIDERED]
        seconds = {utt: own for utt in some if (own := self.seconds(utt))}
        counts = read_text_table(*found) if (found := data.existing("utt2num_frames")) else {}
        lengths = []
        for utt in sorted(seconds, key=seconds.__getitem__)[-_COMPARED:]:
            with suppress(InputError, ValueError, KeyError, IndexError):
                # The features are the truth, since a table of their lengths can be stale.
                has_features = bool(data.existing("feats.scp"))
                frames = len(data.raw_features(utt)) if has_features else int(counts[utt][0])
                lengths += [(frames, seconds[utt])] * (frames > 0)
        return lengths

    def seconds(self, utt: str) -> float | None:
        """Return how long an utterance's audio is, if that is known."""
        place = self.place(utt)
        ends = [end for end in (place.end, self.duration(place.recording)) if end is not None]
        return max(min(ends) - place.start, 0.0) if ends else None

    def place(self, utt: str) -> Place:
        """Return where an utterance lies. Without `segments`, it is a recording of its own."""
        recording, start, end, *_ = self._segments.get(utt, (utt, "0", "-1"))
        span = segment_times(start, end, f"{self._segments.path}, key {utt}")
        file, channel = self._files.get(recording, (recording, "1"))
        return Place(recording, file, channel, *span)

    def duration(self, recording: str) -> float | None:
        """Return a recording's seconds, if a table has them or `wav.scp` names its file."""
        if recording not in self._measured:
            self._measured[recording] = self._durations.get(recording)
            if self._measured[recording] is None and len(self._audio.get(recording, ())) == 1:
                self._measured[recording] = duration_of(Path(self._audio[recording][0]))
        return self._measured[recording]

    @cached_property
    def _durations(self) -> dict[str, float]:
        names = ["reco2dur"] if self._segments.path.exists() else ["utt2dur", "reco2dur"]
        return {
            key: seconds_in(" ".join(fields), f"{path}, key {key}")
            for path in self._data.existing(*names)
            for key, fields in read_text_table(path).items()
        }

    @cached_property
    def _audio(self) -> dict[str, list[str]]:
        with suppress(InputError):  # Nothing else here needs the file.
            return read_text_table(self._data / "wav.scp")
        return {}

    def ctm(self, utterances: Mapping[str, Iterable[TimedWord]]) -> bytes:
        """Return the words in sclite's order: by file, channel and time."""
        lines = []
        for key, words in utterances.items():
            _, file, channel, _, _ = self.place(key)
            for word, (start, end), confidence in words:
                line = ctm_line(f"{file} {channel}", word, start, end, confidence)
                lines.append((to_bytes(file), to_bytes(channel), start, line))
        return b"".join(line for *_, line in sorted(lines))

    def in_seconds(self, utt: str, frames: Span) -> tuple[float, float]:
        """Return the times in its recording that Kaldi gives a span of an utterance's frames."""
        start, step = self.place(utt).start, self.frame_times.step
        return round(start + frames[0] * step, 6), round(start + frames[1] * step, 6)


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
