"""Tables for people and other programs: those that spreadsheets read, and NIST's CTM and RTTM."""

import csv
import re
from collections.abc import Iterable, Sequence
from io import StringIO

from kaldi_bayes.io.text import to_bytes

_FORMULA = re.compile(r"(?!-\d+(\.\d+)?$)\s*[=+@-]")


def format_table(rows: Iterable[Sequence[object]], delimiter: str = "\t") -> bytes:
    """Return rows as UTF-8, quoted where they must be. None is an empty cell.

    Text that a spreadsheet would take for a formula gets an apostrophe before it.
    """
    text = StringIO()
    safe = (
        [f"'{c}" if isinstance(c, str) and _FORMULA.match(c) else c for c in row] for row in rows
    )
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(safe)
    return to_bytes(text.getvalue())


def ctm_line(
    place: str, label: str, start: float, end: float, score: float | None, digits: int = 3
) -> bytes:
    """Return a line of a CTM file. Its `place` is the file and the channel."""
    length = round(end, digits) - round(start, digits)
    rest = "" if score is None else f" {score:.3f}"
    return to_bytes(f"{place} {start:.{digits}f} {length:.{digits}f} {label}{rest}\n")


def rttm_line(place: str, speaker: str, start: float, end: float) -> bytes:
    """Return a line of NIST's RTTM, which says that someone speaks."""
    times = f"{start:.3f} {round(end, 3) - round(start, 3):.3f}"
    return to_bytes(f"SPEAKER {place} {times} <NA> <NA> {speaker} <NA> <NA>\n")
