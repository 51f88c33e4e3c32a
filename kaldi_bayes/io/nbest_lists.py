"""The tables of Kaldi's `nbest-to-linear`, whose keys are `<utt>-<rank>`."""

from collections.abc import Iterator
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.codec import Codec
from kaldi_bayes.io.tables import read_table

Table = tuple[str | Path, Codec[Any]]


def _in_step(tables: tuple[Table, ...]) -> Iterator[tuple[Any, ...]]:
    """Yield each key, followed by its object in each table."""
    for records in zip_longest(*(read_table(*table) for table in tables)):
        keys = [f"the key {each[0]}" if each else "its end" for each in records]
        for (name, _), key in zip(tables, keys, strict=True):
            if key != keys[0]:
                raise InputError(
                    f"{name} has {key} where {tables[0][0]} has {keys[0]}. "
                    "They must come from one run of nbest-to-linear."
                )
        yield records[0][0], *(value for _, value in records)


def read_nbest_lists(*tables: Table) -> Iterator[tuple[str, list[tuple[Any, ...]]]]:
    """Yield each utterance with its columns: the hypotheses' keys, then each table's objects."""
    name = tables[0][0]

    def utterance(row: tuple[Any, ...]) -> str:
        utt, _, rank = str(row[0]).rpartition("-")
        if not (utt and rank.isascii() and rank.isdigit()):
            raise InputError(f"{name}: the key {row[0]} is not of the form <utt>-<rank>")
        return utt

    seen = set()
    for utt, rows in groupby(_in_step(tables), utterance):
        if utt in seen:
            raise InputError(
                f"{name}: the hypotheses of {utt} are not together. "
                "Keep the order that lattice-to-nbest gives."
            )
        seen.add(utt)
        yield utt, list(zip(*rows, strict=True))
