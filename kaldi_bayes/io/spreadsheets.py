"""Tables for people and other programs: those that spreadsheets read, and CTM files."""

import csv
from collections.abc import Iterable, Sequence
from io import StringIO

from kaldi_bayes.io.text import to_bytes


def format_table(rows: Iterable[Sequence[object]], delimiter: str = "\t") -> bytes:
    """Return rows as UTF-8, quoted where they must be. None is an empty cell."""
    text = StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return to_bytes(text.getvalue())


def ctm_line(
    place: str, label: str, start: float, end: float, score: float | None, digits: int = 3
) -> bytes:
    """Return a line of a CTM file. Its `place` is the file and the channel."""
    length = round(end, digits) - round(start, digits)
    rest = "" if score is None else f" {score:.3f}"
    return to_bytes(f"{place} {start:.{digits}f} {length:.{digits}f} {label}{rest}\n")
