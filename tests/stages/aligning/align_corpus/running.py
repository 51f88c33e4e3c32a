"""Run `align-corpus` on the toy's synthetic recordings, and read what it writes."""

import csv
from pathlib import Path

from praatio import textgrid

OUT = Path("out")


def run(cli, *options, model="exp/tri3", out=OUT, status=0):
    return cli("align-corpus", *options, "corpus", "corpus.dict", model, out, status=status).err


def tiers(name, out=OUT):
    grid = textgrid.openTextgrid(out / f"{name}.TextGrid", False, reportingMode="error")
    return {tier.name: [tuple(each) for each in tier.entries] for tier in grid.tiers}


def labels(entries):
    return " ".join(each[-1] for each in entries)


def rows(name, delimiter="\t"):
    return list(csv.DictReader((OUT / name).read_text().splitlines(), delimiter=delimiter))


def distance(first, second, offset=0.0):
    """Return the mean difference between two tiers' times. They must have the same labels."""
    assert labels(first) == labels(second)
    pairs = zip(first, second, strict=True)
    return sum(abs(a[i] - b[i] - offset) for a, b in pairs for i in (0, 1)) / len(first) / 2
