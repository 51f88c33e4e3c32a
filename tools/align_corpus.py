#!/usr/bin/env python3
"""Measure `align-corpus` on speech with labelled boundaries. Run it alone.

The experiment has `corpus/<speaker>/*.wav` and `.lab`, TIMIT's files in `labels/`, and a model and
dictionary in `mfa/libri.zip` and `mfa/libri.dict`. The scorer is a Python file that pairs phones
and words with their labels: it has `references`, `read_ctm` and `matches`.
"""

import argparse
import csv
import random
import runpy
import shutil
import statistics
import sys
from pathlib import Path
from typing import NamedTuple

from workspace import PROGRAM, ROOT, Workspace, table

sys.path.insert(0, str(ROOT))

import numpy as np
import soundfile
from praatio import textgrid

MODEL = "mfa/libri.dict", "mfa/libri.zip"
LEVELS = "phones", "words"
LEFT_OUT = 0.05  # of the sentences from the transcript, and as many from the audio
IN_PLACE = 0.1  # seconds, within which both ends of a word must be of their labels
NEAR = 6.0  # seconds, within which a surplus sentence must be listed. A neighbour may be missing.
FAULTS = "missing", "surplus", "swapped"


class Joined(NamedTuple):
    said: list[tuple[str, float, float]]  # every word of the audio
    wanted: list[tuple[str, float, float]]  # those that the transcript has too
    missing: list[tuple[float, float]]  # the sentences that it lacks
    surplus: list[tuple[float, int]]  # when each of its unspoken sentences was due, and its words


class Study:
    def __init__(self, workspace: Workspace, scorer: Path, mfa: Path | None) -> None:
        self.workspace, self.scorer, self.mfa = workspace, runpy.run_path(str(scorer)), mfa
        self.labels = self.scorer["references"](workspace.path / "labels")
        self.files = sorted(workspace.path.glob("corpus/*/*.wav"))

    def align(self, corpus: str, out: str, *options: str, dictionary: str = MODEL[0]):
        shutil.rmtree(self.workspace.path / out, ignore_errors=True)
        return self.workspace.time(
            *PROGRAM, "align-corpus", *options, corpus, dictionary, MODEL[1], out
        )

    def rows(self, out: str) -> dict[str, list[dict[str, str]]]:
        paths = (self.workspace.path / out).rglob("*.csv")
        return {path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in paths}

    def errors(self, out: str) -> list[str]:
        """Return the files, and the mean error in the TextGrids of each level."""
        files = len(list((self.workspace.path / out).rglob("*.TextGrid")))
        return [str(files), *(f"{np.mean(np.abs(each)):.1f}" for each in self.lags(out))]

    def lags(self, out: str) -> tuple[list[float], list[float]]:
        """Return how many milliseconds late each boundary is, for each level."""
        found = [], []
        for path in (self.workspace.path / out).rglob("*.TextGrid"):
            grid = textgrid.openTextgrid(path, False)
            for level, labels, errors in zip(LEVELS, self.labels[path.stem], found, strict=True):
                own = [(text.upper(), a, b) for a, b, text in grid.getTier(level).entries]
                pairs = self.scorer["matches"](labels, own)
                errors += [1000 * (own[at][side] - time) for time, at, side in pairs]
        return found

    def coverage(self, out: str) -> list[str]:
        cells = []
        for index, level in enumerate(LEVELS):
            held, widths = [], []
            for key, rows in self.rows(out).items():
                rows = [row for row in rows if row["Type"] == level]
                own = [(r["Label"].upper(), float(r["Begin"]), float(r["End"])) for r in rows]
                for time, at, side in self.scorer["matches"](self.labels[key][index], own):
                    name = "Begin" if side == 1 else "End"
                    low, high = float(rows[at][f"{name}Low"]), float(rows[at][f"{name}High"])
                    held.append(low <= time <= high)
                    widths.append(1000 * (high - low))
            cells.append(f"{100 * np.mean(held):.1f}% ({np.median(widths):.0f} ms)")
        return cells

    def accuracy(self) -> str:
        rows = []
        for speakers in ("folder", "file", "one"):
            self.align(
                "corpus", out := f"by_{speakers}", f"--speakers={speakers}", "--output-format=csv"
            )
            missed = sum(r["Type"] == "unspoken" for own in self.rows(out).values() for r in own)
            rows.append([speakers, *self.errors(out), *self.coverage(out), missed])
        header = "--speakers", "Files", "Phones, ms", "Words, ms"
        return table((*header, "Phones in interval", "Words in interval", "Unspoken"), rows)

    def join(self, name: str, copies: int, seconds: float, seed: int, kinds: int = 2) -> Joined:
        """Write one recording, whose transcript has the first `kinds` of FAULTS."""
        rng, folder = random.Random(seed), self.workspace.path / name
        folder.mkdir(exist_ok=True)
        texts, joined, now = [], Joined([], [], [], []), 0.0
        with soundfile.SoundFile(folder / "all.wav", "w", 16000, 1) as audio:
            for _ in range(copies):
                count = round(LEFT_OUT * len(self.files))
                chosen = rng.sample(self.files, kinds * count)
                faults = {path: FAULTS[at // count] for at, path in enumerate(chosen)}
                for path in self.files:
                    if now >= seconds:
                        break
                    fault, text = faults.get(path), path.with_suffix(".lab").read_text().strip()
                    words = [(w, now + a, now + b) for w, a, b in self.labels[path.stem][1]]
                    if fault == "swapped":
                        others = {
                            each.with_suffix(".lab").read_text().strip() for each in self.files
                        }
                        text = rng.choice(sorted(others - {text}))
                    texts += [text] * (fault != "missing")
                    if fault == "surplus":
                        joined.surplus.append((now, len(words)))
                        continue
                    joined.said.extend(words)
                    if fault:
                        joined.missing.append((words[0][1], words[-1][2]))
                    else:
                        joined.wanted.extend(words)
                    audio.write(soundfile.read(path, dtype="int16")[0])
                    now = audio.frames / audio.samplerate
        (folder / "all.lab").write_text("\n".join(texts))
        return joined

    def named(self, joined: Joined, out: str) -> list[str]:
        """Say how many of the faults to_check.tsv has, with half of their length or more."""
        lines = (self.workspace.path / out / "to_check.tsv").read_text().splitlines()
        rows = [
            (row["reason"], float(row["start"]), float(row["end"]), len(row["text"].split()))
            for row in csv.DictReader(lines, dialect="excel-tab")
            if row["reason"] != "low score"
        ]
        missing = [
            sum(max(min(b, end) - max(a, start), 0) for _, a, b, _ in rows) >= (end - start) / 2
            for start, end in joined.missing
        ]
        surplus = [
            sum(n for why, a, b, n in rows if why != "untranscribed" and a - NEAR < at < b + NEAR)
            >= words / 2
            for at, words in joined.surplus
        ]
        return [f"{sum(each)} of {len(each)}" for each in (missing, surplus)]

    def long(self) -> str:
        self.align("corpus", "warm")
        rows, first = [], {}
        runs = [(f"All once, draw {seed}", 1, np.inf, seed) for seed in (1, 2, 3)]
        for name, *shape in [*runs, ("Six minutes", 99, 360, 4), ("An hour", 99, 3600, 5)]:
            joined = self.join("joined", *shape)
            run = self.align("joined", "joined_out", "--nj=1", "--output-format=csv")
            found: dict[str, list[tuple[float, float]]] = {}
            for row in self.rows("joined_out")["all"]:
                if row["Type"] == "words":
                    span = float(row["Begin"]), float(row["End"])
                    found.setdefault(row["Label"].upper(), []).append(span)
            placed = [
                any(max(abs(a - start), abs(b - end)) <= IN_PLACE for a, b in found.get(word, ()))
                for word, start, end in joined.wanted
            ]
            first[name] = run.cpu
            share = f"{100 * np.mean(placed):.1f}%"
            cost = f"{run.cpu:.1f}", f"{run.megabytes:.0f}"
            rows.append([name, len(placed), share, *self.named(joined, "joined_out"), *cost])
        ratio = first["An hour"] / first["Six minutes"]
        header = "Joined", "Words", "In place", "Missing, named", "Surplus, named", "CPU s", "MB"
        return table(header, rows) + f"An hour takes {ratio:.1f} times as long as six minutes.\n"

    def speed(self) -> str:
        if self.mfa is None:
            sys.exit("--only=speed needs --mfa")
        root = self.workspace.path / "mfa_root"
        setting = f"MFA_ROOT_DIR={root}", f"PATH={self.mfa / 'bin'}:/usr/bin:/bin", "PYTHONPATH="
        mfa = "env", *setting, "mfa", "align", "--clean", "--overwrite", "--num_jobs=1"
        ours, theirs = [], []
        for _ in range(4):  # The first run of each compiles, and is not counted.
            ours.append(self.align("corpus", "ours", "--nj=1").cpu)
            theirs.append(self.workspace.time(*mfa, "corpus", *MODEL, "theirs").cpu)
        ours, theirs = statistics.median(ours[1:]), statistics.median(theirs[1:])
        rows = [
            ["`mfa align`", *self.errors("theirs"), f"{theirs:.1f}", 1],
            ["`align-corpus`", *self.errors("ours"), f"{ours:.1f}", f"{ours / theirs:.2f}"],
        ]
        return table(("", "Files", "Phones, ms", "Words, ms", "CPU s", "Over MFA's"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="it is only read")
    parser.add_argument("scorer", type=Path)
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("--mfa", type=Path, help="a conda environment that has `mfa`")
    parser.add_argument("--only", choices=("accuracy", "long", "speed"))
    args = parser.parse_args()
    study = Study(
        Workspace(args.experiment, args.work), args.scorer, args.mfa and args.mfa.resolve()
    )
    for part in [args.only] if args.only else ["accuracy", "long", *["speed"] * bool(args.mfa)]:
        print(getattr(study, part)(), flush=True)


if __name__ == "__main__":
    main()
