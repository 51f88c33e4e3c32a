"""Tables for people, as spreadsheets read them."""

import csv
from collections.abc import Iterable, Sequence
from io import StringIO

from kaldi_bayes.io.text import to_bytes


def format_table(rows: Iterable[Sequence[object]], delimiter: str = "\t") -> bytes:
    """Return rows as UTF-8, quoted where they must be. None is an empty cell."""
    text = StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return to_bytes(text.getvalue())
