"""Run `align` on the small recipe, and change its data."""

import csv
from pathlib import Path

from tests.conftest import need_kaldi, rewrite

OUT = Path("exp/ali")


def align(cli, *options, data="data/small", system="exp/tri3_bayes", out=OUT, status=0):
    need_kaldi("gmm-align-compiled")
    return cli("align", "--nj=1", *options, data, "data/lang", system, out, status=status)


def lines_of(path):
    text = Path(path).read_bytes().decode(errors="surrogateescape")
    return {key: rest for key, *rest in (line.split(" ") for line in text.split("\n") if line)}


def change(path, changes):
    """Replace some lines of a table, by key. None removes one."""
    rows = (lines_of(path) if Path(path).exists() else {}) | changes
    text = "".join(" ".join([key, *rest]) + "\n" for key, rest in rows.items() if rest is not None)
    rewrite(path, text.encode(errors="surrogateescape"))


def fit_rows(out=OUT):
    with open(out / "fit.tsv", errors="surrogateescape", encoding="utf-8") as file:
        return {row["utterance"]: row for row in csv.DictReader(file, dialect="excel-tab")}
