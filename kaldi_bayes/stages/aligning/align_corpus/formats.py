"""One recording's alignments as a TextGrid, or as CSV, JSON or CTM."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from kaldi_bayes import io
from kaldi_bayes.alignment.timing import LEVELS, Alignment, Segment, limits_of, tier_name
from kaldi_bayes.experiment.audio_corpus import Turn
from kaldi_bayes.io.spreadsheets import ctm_line, format_table
from kaldi_bayes.io.textgrids import Interval, Point, format_textgrid
from kaldi_bayes.text.dictionary import NOISE

_FORMAT_VERSION = 1  # of the JSON
_COLUMNS = "Begin", "End", "Label", "Type", "Speaker"  # as in MFA's files
_MORE_COLUMNS = "Score", "BeginLow", "BeginHigh", "EndLow", "EndHigh"


@dataclass(frozen=True)
class Said:
    """A speaker's turns in one recording. One that could not be aligned has no alignment."""

    speaker: str
    turns: list[tuple[Turn, Alignment | None]]

    def segments(self, tier: str) -> list[Segment]:
        """Return `words`, `phones`, `unspoken` or `utterances`, in order and without pauses."""
        if tier == "utterances":
            return [Segment(" ".join(t.text.split()), t.start, t.end) for t, _ in self.turns]
        found: list[Segment] = []
        for alignment in filter(None, (alignment for _, alignment in self.turns)):
            found += (each for each in getattr(alignment, tier) if each.word is not None)
            if tier == "words":
                found += alignment.untranscribed
            elif tier == "phones":
                found += (replace(each, label=NOISE) for each in alignment.untranscribed)
        return sorted(found, key=lambda each: each.start)


@dataclass(frozen=True)
class Aligned:
    """What each speaker says in a recording."""

    duration: float
    speakers: list[Said]
    with_utterances: bool

    def _tiers(self, *names: str) -> Iterator[tuple[str, str, Said]]:
        """Yield each tier's full name, its kind and its speaker."""
        for said in self.speakers:
            for name in names:
                if name != "utterances" or self.with_utterances:
                    yield tier_name(said.speaker, name, len(self.speakers)), name, said

    def textgrid(self, with_scores: bool) -> bytes:
        """Return the TextGrid. A tier of unspoken words comes last, and only if there are any."""
        tiers: dict[str, list[Interval]] = {
            name: [(each.start, each.end, each.label) for each in said.segments(kind)]
            for name, kind, said in self._tiers(*LEVELS, "utterances")
        }
        for name, kind, said in self._tiers(*LEVELS) if with_scores else ():
            scored = (each for each in said.segments(kind) if each.score is not None)
            tiers[f"{name[:-1]} scores"] = [(s.start, s.end, f"{s.score:.2f}") for s in scored]
        points: dict[str, list[Point]] = {}
        for name, kind, said in self._tiers("unspoken"):
            if marks := joined_by_time(said.segments(kind)):
                points[name] = marks
        return format_textgrid(tiers, self.duration, points)

    def csv(self) -> bytes:
        """Return MFA's columns, and then the score and the intervals."""
        rows: list[Sequence[object]] = [_COLUMNS + _MORE_COLUMNS]
        for _, kind, said in self._tiers(*LEVELS, "unspoken", "utterances"):
            for each in said.segments(kind):
                limits = limits_of(each)
                rows.append(
                    [each.start, each.end, each.label, kind, said.speaker, each.score, *limits]
                )
        return format_table(rows, ",")

    def json(self) -> bytes:
        """Return MFA's form. Beside each tier's `entries` are their scores and intervals."""
        tiers = {}
        for name, kind, said in self._tiers(*LEVELS, "unspoken", "utterances"):
            segments = said.segments(kind)
            tiers[name] = {
                "type": "interval",
                "entries": [[each.start, each.end, each.label] for each in segments],
            }
            if kind in LEVELS:
                for detail in ("score", "start_interval", "end_interval"):
                    tiers[name][f"{detail}s"] = [getattr(each, detail) for each in segments]
        fields = {"format_version": _FORMAT_VERSION, "start": 0, "end": self.duration}
        return io.to_bytes(json.dumps({**fields, "tiers": tiers}, ensure_ascii=False) + "\n")

    def ctm(self, key: str, level: str) -> bytes:
        """Return its lines of a CTM file, whose channel is the speaker's number."""
        return b"".join(
            ctm_line(f"{key} {channel}", "_".join(s.label.split()), s.start, s.end, s.score or 0, 4)
            for channel, said in enumerate(self.speakers, 1)
            for s in said.segments(level)
        )


def joined_by_time(words: Iterable[Segment]) -> list[Point]:
    """Return unspoken words as one phrase for each time at which some were due."""
    runs = groupby(words, lambda each: each.start)
    return [(time, " ".join(each.label for each in run)) for time, run in runs]
