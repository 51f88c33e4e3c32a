"""Praat's TextGrid files, which the optional package praatio formats."""

import math
import re
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from kaldi_bayes.errors import InputError, UtteranceError

Interval = tuple[float, float, str]  # Its start and end in seconds, and its label.
Point = tuple[float, str]

# Praat reads only quoted texts, numbers and flags, so its long and short forms are one format.
_TOKEN = re.compile(r'"((?:[^"]|"")*)"|\[[^\]\n]*\]|![^\n]*|([^\s="]+)')
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_DIGITS = 6
_SHORTEST = 1e-4  # Seconds. A smaller number would be written with an exponent, which some misread.


def check_textgrids() -> None:
    """Raise InputError unless TextGrids can be written."""
    if find_spec("praatio") is None:
        raise InputError("TextGrids need the package praatio. Run: pip install praatio")


def format_textgrid(
    tiers: Mapping[str, Sequence[Interval]],
    duration: float,
    points: Mapping[str, Sequence[Point]] | None = None,
    form: str = "long_textgrid",
) -> bytes:
    """Return the file for these tiers by name, as UTF-8. It lasts exactly for `duration`.

    Gaps become intervals with no label, and whatever lies past the end is cut off.
    """
    from praatio.utilities.textgrid_io import getTextgridAsStr

    # As plain data, since praatio's tier classes would strip unusual spaces from the words.
    span = {"xmin": 0.0, "xmax": max(round(duration, _DIGITS), _SHORTEST)}
    listed: list[dict[str, Any]] = [
        {"class": "IntervalTier", "name": name, "entries": _within(entries, span["xmax"]), **span}
        for name, entries in tiers.items()
    ]
    for name, marks in (points or {}).items():
        entries = [(_time(time, span["xmax"]), label) for time, label in marks]
        listed.append({"class": "TextTier", "name": name, "entries": entries, **span})
    text = getTextgridAsStr({"tiers": listed, **span}, form, True)
    # One byte of an older encoding would make Praat misread all the rest, and others refuse it.
    return _NOT_UTF8.sub(lambda match: chr(ord(match[0]) - 0xDC00), text).encode()


def filled(intervals: Sequence[Interval], duration: float, label: str) -> list[Interval]:
    """Return intervals with a label in each gap between them."""
    kept = _within(intervals, duration := round(duration, _DIGITS))
    edges = [0.0, *(edge for start, end, _ in kept for edge in (start, end)), duration]
    gaps = [(a, b, label) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
    return sorted([(a, b, text or label) for a, b, text in kept] + gaps)


def _time(time: float, duration: float) -> float:
    return 0.0 if time < _SHORTEST else min(round(float(time), _DIGITS), duration)


def _within(intervals: Sequence[Interval], duration: float) -> list[Interval]:
    kept: list[Interval] = []
    for start, end, label in intervals:
        start = max(_time(start, duration), kept[-1][1] if kept else 0.0)
        if start < (end := _time(end, duration)):
            kept.append((start, end, label))
    return kept or [(0.0, duration, "")]


def parse_textgrid(text: str) -> list[tuple[str, list[Interval]]]:
    """Return the name and intervals of each interval tier, or raise UtteranceError.

    praatio's reader is not used, since it drops minus signs and takes a cut file for a whole one.
    """
    values = (
        float(match[2]) if match[2] else match[1].replace('""', '"')
        for match in _TOKEN.finditer(text)
        if match[1] is not None or (match[2] and _NUMBER.fullmatch(match[2]))
    )

    def take(*kinds: type) -> Any:
        found = tuple(next(values, None) for _ in kinds)
        if tuple(map(type, found)) != kinds or math.inf in found or -math.inf in found:
            raise UtteranceError("it is not a TextGrid in Praat's text format, or is cut short")
        return found

    if not take(str, str, float, float)[0].startswith("ooTextFile"):
        raise UtteranceError("it is not a TextGrid in Praat's text format")
    tiers = []
    for _ in range(int(take(float)[0])):
        kind, name, _, _, size = take(str, str, float, float, float)
        shape = (float, float, str) if kind == "IntervalTier" else (float, str)
        entries = [take(*shape) for _ in range(int(size))]
        if kind == "IntervalTier":
            tiers.append((name, entries))
    return tiers
