"""One recording's words as text, or as CTM, JSON, SRT, RTTM or a TextGrid."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from kaldi_bayes import io
from kaldi_bayes.alignment.timing import tier_name
from kaldi_bayes.io.spreadsheets import ctm_line, rttm_line
from kaldi_bayes.io.subtitles import format_srt
from kaldi_bayes.io.textgrids import Interval, format_textgrid
from kaldi_bayes.recognition.transcribing import Line

_FORMAT_VERSION = 1  # of the JSON
SUFFIXES = ".txt", ".ctm", ".json", ".srt", ".rttm", ".TextGrid"


@dataclass(frozen=True)
class Transcript:
    """A recording's lines, in the order of time. Its `key` names it in CTM and RTTM files."""

    key: str
    duration: float
    lines: list[Line]

    def files(self, formats: Collection[str]) -> Iterator[tuple[str, bytes]]:
        """Yield the suffix and the contents of the text, and of some other formats."""
        for suffix in SUFFIXES:
            if (name := suffix[1:].lower()) in ("txt", *formats):
                yield suffix, getattr(self, name)()

    @property
    def _said(self) -> list[Line]:
        return [line for line in self.lines if line.words]

    @property
    def speakers(self) -> dict[str, list[Line]]:
        """The lines that have words, by their voice."""
        found: dict[str, list[Line]] = {}
        for line in self._said:
            found.setdefault(line.speaker, []).append(line)
        return found

    def txt(self) -> bytes:
        """Return only the words, with a line for each piece."""
        return io.to_bytes("".join(f"{line.text}\n" for line in self._said))

    def ctm(self) -> bytes:
        """Return each word's time and confidence."""
        words = sorted((word for line in self.lines for word in line.words), key=lambda w: w.start)
        return b"".join(
            ctm_line(f"{self.key} 1", w.label, w.start, w.end, w.confidence) for w in words
        )

    def rttm(self) -> bytes:
        """Return who speaks in each line."""
        return b"".join(
            rttm_line(f"{self.key} 1", "_".join(line.speaker.split()), *_span(line))
            for line in self._said
        )

    def srt(self) -> bytes:
        """Return subtitles."""
        return format_srt(map(_words, self.lines))

    def json(self) -> bytes:
        """Return the lines as `segments` of `words`, in the manner of Whisper's files."""
        segments = [
            dict(zip(("start", "end"), _span(line), strict=True))
            | {"speaker": line.speaker, "text": line.text}
            | {
                "words": [
                    {
                        "word": w.label,
                        "start": w.start,
                        "end": w.end,
                        "confidence": w.confidence,
                        "speaker": w.speaker,
                    }
                    for w in line.words
                ]
            }
            for line in self._said
        ]
        fields = {"format_version": _FORMAT_VERSION, "duration": round(self.duration, 6)}
        return io.to_bytes(json.dumps({**fields, "segments": segments}, ensure_ascii=False) + "\n")

    def textgrid(self) -> bytes:
        """Return two tiers for each voice: its words, and under its own name its lines."""
        tiers: dict[str, list[Interval]] = {} if self.speakers else {"words": []}
        for name, lines in self.speakers.items():
            words = [each for line in lines for each in _words(line)]
            tiers[tier_name(name, "words", len(self.speakers))] = words
            tiers[name + "'" * (name in tiers)] = [(*_span(line), line.text) for line in lines]
        return format_textgrid(tiers, self.duration)


def _words(line: Line) -> list[Interval]:
    return [(word.start, word.end, word.label) for word in line.words]


def _span(line: Line) -> tuple[float, float]:
    return line.words[0].start, line.words[-1].end
