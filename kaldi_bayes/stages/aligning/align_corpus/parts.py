"""Each batch's results as a file of its own, from which a run that was stopped goes on."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.alignment.timing import Alignment, Segment

FOLDER = "log/.parts"
FORMAT_VERSION = 1

Results = dict[str, Alignment | str]  # by the key of a turn: its alignment, or its fault

_TIERS = "words", "phones", "unspoken", "untranscribed"
_DETAILS = "unknown", "snr", "decay"  # A part may lack the last two.


def write_part(path: Path, results: Results) -> None:
    """Write all but the transition-ids."""

    def plain(result: Alignment | str) -> object:
        if isinstance(result, str):
            return result
        tiers = {
            name: [[*vars(each).values()] for each in getattr(result, name)] for name in _TIERS
        }
        return tiers | {name: getattr(result, name) for name in _DETAILS}

    turns = {key: plain(result) for key, result in results.items()}
    io.write_file(path, json.dumps({"format_version": FORMAT_VERSION, "turns": turns}).encode())


def _turns(path: Path) -> Any:
    fields = json.loads(path.read_bytes())
    if fields["format_version"] != FORMAT_VERSION:
        raise ValueError(f"{path} comes from another version")
    return fields["turns"]


def is_whole(path: Path) -> bool:
    """Say whether a part is there to be read."""
    try:
        return isinstance(_turns(path), dict)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def read_part(path: Path) -> Results:
    """Undo `write_part`."""

    def restored(turn: Any) -> Alignment | str:
        if isinstance(turn, str):
            return turn
        fields = {name: turn[name] for name in _DETAILS if name in turn}
        fields |= {name: [_segment(*row) for row in turn[name]] for name in _TIERS}
        return Alignment(np.zeros(0, np.int32), **fields)

    return {key: restored(turn) for key, turn in _turns(path).items()}


def _segment(*fields: Any) -> Segment:
    values: list[Any] = [tuple(each) if isinstance(each, list) else each for each in fields]
    return Segment(*values)
