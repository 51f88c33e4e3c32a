"""Praat's TextGrid files, which the optional package praatio formats."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.text import to_bytes

Interval = tuple[float, float, str]  # Its start and end in seconds, and its label.


def check_textgrids() -> None:
    """Raise InputError unless TextGrids can be written."""
    if find_spec("praatio") is None:
        raise InputError("TextGrids need the package praatio. Run: pip install praatio")


def format_textgrid(tiers: Mapping[str, Sequence[Interval]], duration: float) -> bytes:
    """Return the file for these tiers by name. Their gaps become intervals with no label."""
    from praatio.utilities.textgrid_io import getTextgridAsStr

    # As plain data, since praatio's tier classes would strip unusual spaces from the words.
    span = {"xmin": 0.0, "xmax": duration}
    listed = [
        {"class": "IntervalTier", "name": name, "entries": list(intervals), **span}
        for name, intervals in tiers.items()
    ]
    return to_bytes(getTextgridAsStr({"tiers": listed, **span}, "long_textgrid", True))
