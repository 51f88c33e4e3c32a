"""One recording's alignments as a TextGrid, or as CSV, JSON, CTM or SRT."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kaldi_bayes import io
from kaldi_bayes.alignment.timing import LEVELS, limits_of, tier_name
from kaldi_bayes.io.spreadsheets import ctm_line, format_table
from kaldi_bayes.io.subtitles import format_srt
from kaldi_bayes.io.textgrids import Interval, filled, format_textgrid
from kaldi_bayes.settings.alignment import CorpusOptions
from kaldi_bayes.stages.aligning.align_corpus.results import Said, joined_by_time

SUFFIXES = ".TextGrid", ".csv", ".json", ".srt"

_FORMAT_VERSION = 1  # of the JSON
_COLUMNS = "Begin", "End", "Label", "Type", "Speaker"  # as in MFA's files
_MORE_COLUMNS = "Score", "BeginLow", "BeginHigh", "EndLow", "EndHigh"


@dataclass(frozen=True)
class Aligned:
    """What each speaker says in a recording."""

    duration: float
    speakers: list[Said]
    extra: Sequence[str]  # the tiers that are wanted besides words and phones

    def _tiers(self, *names: str) -> Iterator[tuple[str, str, Said]]:
        """Yield each tier's full name, its kind and its speaker."""
        for said in self.speakers:
            for name in names:
                yield tier_name(said.speaker, name, len(self.speakers)), name, said

    def files(self, options: CorpusOptions) -> Iterator[tuple[str, bytes]]:
        """Yield the suffix and the contents of each file that is wanted."""
        yield SUFFIXES[0], self.textgrid(options)
        yield from (
            (own, getattr(self, own[1:])()) for own in SUFFIXES[1:] if own[1:] in options.formats
        )

    def textgrid(self, options: CorpusOptions) -> bytes:
        """Return the TextGrid. Any unspoken words come last, on one tier for all the speakers.

        Programs that read MFA's files take tiers in pairs, and pass over one odd tier at the end.
        """
        tiers: dict[str, list[Interval]] = {}
        for name, kind, said in self._tiers(*LEVELS, *self.extra):
            tiers[name] = [(each.start, each.end, each.label) for each in said.segments(kind)]
            if kind in LEVELS and options.pause_label:
                tiers[name] = filled(tiers[name], self.duration, options.pause_label)
        for name, kind, said in self._tiers(*LEVELS) if options.score_tiers else ():
            scored = (each for each in said.segments(kind) if each.score is not None)
            tiers[f"{name[:-1]} scores"] = [(s.start, s.end, f"{s.score:.2f}") for s in scored]
        marks: dict[float, list[str]] = {}
        for said in self.speakers:
            for time, text in joined_by_time(said.segments("unspoken")):
                marks.setdefault(time, []).append(
                    f"{said.speaker}: " * (len(self.speakers) > 1) + text
                )
        points = [(time, "; ".join(texts)) for time, texts in sorted(marks.items())]
        form = "short_textgrid" if "short_textgrid" in options.formats else "long_textgrid"
        return format_textgrid(tiers, self.duration, {"unspoken": points} if points else {}, form)

    def csv(self) -> bytes:
        """Return MFA's columns, and then the score and the intervals."""
        rows: list[Sequence[object]] = [_COLUMNS + _MORE_COLUMNS]
        for _, kind, said in self._tiers(*LEVELS, "unspoken", *self.extra):
            for each in said.segments(kind):
                limits = limits_of(each)
                rows.append(
                    [each.start, each.end, each.label, kind, said.speaker, each.score, *limits]
                )
        return format_table(rows, ",")

    def json(self) -> bytes:
        """Return MFA's form. Beside each tier's `entries` are their scores and intervals."""
        tiers = {}
        for name, kind, said in self._tiers(*LEVELS, "unspoken", *self.extra):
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

    def srt(self) -> bytes:
        """Return all speakers' sentences as subtitles."""
        turns = (turn for said in self.speakers for turn in said.turns)
        return format_srt(sorted(each for turn in turns for each in turn.subtitles()))

    def ctm(self, key: str, level: str) -> bytes:
        """Return its lines of a CTM file, whose channel is the speaker's number."""
        return b"".join(
            ctm_line(f"{key} {channel}", "_".join(s.label.split()), s.start, s.end, s.score or 0, 4)
            for channel, said in enumerate(self.speakers, 1)
            for s in said.segments(level)
        )
