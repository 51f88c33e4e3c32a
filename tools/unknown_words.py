#!/usr/bin/env python3
"""Measure the pronunciations that `align-corpus` guesses. Run it alone.

The first two arguments are those of align_corpus.py. Any dictionaries after them are tested too.
"""

import argparse
import random
import re
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
from align_corpus import MODEL, Study
from kaldialign import edit_distance
from workspace import Workspace, table

from kaldi_bayes.io.dictionaries import format_dictionary, read_dictionary
from kaldi_bayes.text.g2p import G2p

LONG, HELD_OUT, GUESSES = 6, 2000, 5  # letters, words, and pronunciations of each


def boundaries(study: Study) -> str:
    """Take the transcripts' long words out of the dictionary."""
    path, rows = study.workspace.path, []
    text = " ".join(each.with_suffix(".lab").read_text() for each in study.files).lower()
    long = {word for word in re.findall(r"[\w']+", text) if len(word) >= LONG}
    lines = (path / MODEL[0]).read_text().splitlines(keepends=True)
    (path / "short.dict").write_text("".join(x for x in lines if x.split()[0] not in long))
    runs = {
        "The whole dictionary": (MODEL[0],),
        "Guessed": ("short.dict",),
        "As spoken noise": ("short.dict", "--guess-pronunciations=false"),
    }
    for name, (dictionary, *options) in runs.items():
        study.align("corpus", "unknown", *options, dictionary=dictionary)
        phones, words = study.lags("unknown")
        rows.append(
            [name, f"{np.mean(np.abs(words)):.1f}", f"{np.mean(np.abs(phones)):.1f}", len(phones)]
        )
    return table(("Long words", "Words, ms", "Phones, ms", "Phone boundaries found"), rows)


def held_out(path: Path, work: Workspace, phonetisaurus: str | None) -> list[list[object]]:
    """Learn from most of a dictionary, and guess the rest."""
    known: dict[str, list[tuple[str, ...]]] = {}
    for word, _, phones in read_dictionary(path, frozenset()):
        if word[0] not in "<[" and " " not in word:
            known.setdefault(word, []).append(phones)
    words = random.Random(1).sample(sorted(known), HELD_OUT)
    wanted = {word: known.pop(word) for word in words}
    entries = [(word, phones) for word, own in known.items() for phones in own]
    G2p(entries[:100]).guess(words[0], 1)  # The kernels load.
    start = time.process_time()
    model = G2p(entries)
    seconds = time.process_time() - start
    runs = {"Ours": ({word: list(model.guess(word, GUESSES)) for word in words}, seconds)}
    if phonetisaurus:
        runs["Phonetisaurus"] = _theirs(entries, words, work, phonetisaurus)
    rows = []
    for name, (guesses, seconds) in runs.items():
        errors = [
            min(
                (edit_distance(own, (guesses[word] or [()])[0])["total"], len(own)) for own in truth
            )
            for word, truth in wanted.items()
        ]
        rate = np.divide(*np.sum(errors, 0))
        found = np.mean(
            [not set(truth).isdisjoint(guesses[word]) for word, truth in wanted.items()]
        )
        rows.append(
            [path.stem, len(entries), name, f"{rate:.1%}", f"{found:.0%}", f"{seconds:.1f}"]
        )
    return rows


def _theirs(entries: list, words: list[str], work: Workspace, program: str) -> tuple[dict, float]:
    (work.path / "train.dict").write_bytes(format_dictionary(entries))
    shutil.rmtree(work.path / "train", ignore_errors=True)
    seconds = work.time(program, "train", "--model", "g2p.fst", "train.dict").cpu
    command = program, "predict", "--model", work.path / "g2p.fst", "--nbest", str(GUESSES)
    guesses: dict[str, list] = {word: [] for word in words}
    for line in subprocess.check_output(command, input="\n".join(words), text=True).splitlines():
        word, *phones = line.split()
        guesses[word].append(tuple(phones))
    return guesses, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="it is only read")
    parser.add_argument("scorer", type=Path)
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("dictionaries", type=Path, nargs="*")
    parser.add_argument(
        "--phonetisaurus", help="the program of that name from PyPI, to compare with"
    )
    args = parser.parse_args()
    study = Study(Workspace(args.experiment, args.work), args.scorer, None)
    print(boundaries(study), flush=True)
    paths = args.experiment / MODEL[0], *args.dictionaries
    rows = [row for path in paths for row in held_out(path, study.workspace, args.phonetisaurus)]
    header = "Phone errors", f"Right among {GUESSES}", "CPU s to learn"
    print(table(("Dictionary", "Entries", "Model", *header), rows))


if __name__ == "__main__":
    main()
