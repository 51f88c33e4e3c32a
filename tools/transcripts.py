#!/usr/bin/env python3
"""Measure what `align-corpus` makes of true transcripts, and of faulty ones. Run it alone.

The first two arguments are those of align_corpus.py. `found` has `talk`, `corpus` and `degrade.py`.
The comparison with Kaldi's scripts needs its programs on PATH, and its repository in KALDI_ROOT.
"""

import argparse
import csv
import re
import shutil
import statistics
import sys
from pathlib import Path

import numpy as np
import soundfile
from align_corpus import Joined, Study
from kaldialign import align
from workspace import Workspace, table

EVERYTHING = float("inf")


def true_transcripts(study: Study, found: Path) -> str:
    """Count the spoken words that are lost, and compare the time with --exact-transcripts'."""
    work, rows = study.workspace, []
    corpora = {"talk": found / "talk", "timit": Path("corpus"), "libri": found / "corpus"}
    for name in ("talk", "timit"):
        for condition in ("babble10", "room"):
            copy = Path(f"{name}_{condition}")
            work.time(sys.executable, found / "degrade.py", condition, corpora[name], copy)
            corpora[f"{name}, {condition}"] = copy
    texts, whole = sorted(corpora["libri"].glob("*/*.lab")), work.path / "whole"
    sounds = [soundfile.read(each.with_suffix(".mp3")) for each in texts]
    whole.mkdir(exist_ok=True)
    soundfile.write(whole / "all.wav", np.concatenate([x for x, _ in sounds]), sounds[0][1])
    (whole / "all.lab").write_text("\n".join(each.read_text() for each in texts))
    corpora["libri, as one recording"] = whole
    study.align("corpus", "warm")
    for name, corpus in corpora.items():
        exact, usual = [], []
        for _ in range(5):
            exact.append(study.align(str(corpus), "true", "--nj=1", "--exact-transcripts").cpu)
            usual.append(study.align(str(corpus), "true", "--nj=1").cpu)
        files, places = (_rows(work.path / "true" / each) for each in ("report", "to_check"))
        words, lost, gaps = (
            sum(float(row[column] or 0) for row in files)
            for column in ("words", "unspoken", "untranscribed")
        )
        doubted = sum(len(row["text"].split()) for row in places if row["reason"] == "doubtful")
        ratio = statistics.median(usual) / statistics.median(exact)
        faults = sum(bool(row["note"]) for row in files)
        rows.append([name, int(words), int(lost), faults, doubted, f"{gaps:.1f}", f"{ratio:.2f}"])
    header = "Words", "Unspoken", "Files with faults", "Doubtful", "Untranscribed, s"
    return table(("Speech", *header, "CPU over --exact-transcripts"), rows)


def _rows(path: Path) -> list[dict[str, str]]:
    lines = path.with_suffix(".tsv").read_text().splitlines()
    return list(csv.DictReader(lines, dialect="excel-tab"))


def training_data(study: Study, model: Path) -> str:
    """Make a data directory from one faulty recording, and have Kaldi's scripts make theirs."""
    work, rows = study.workspace, []
    work.link_kaldi_scripts()
    study.align("corpus", "warm")
    for seed in (1, 2, 3):
        joined = study.join("faulty", 1, EVERYTHING, seed, kinds=3)
        for folder in ("data/long", "data/cut", "data/cleaned", "exp/cutting", "exp/cleaning"):
            shutil.rmtree(work.path / folder, ignore_errors=True)
        (data := work.path / "data/long").mkdir()
        words = re.findall(r"[\w']+", (work.path / "faulty/all.lab").read_text().upper())
        tables = {"wav.scp": "faulty/all.wav", "text": " ".join(words), "utt2spk": "all"}
        for name, line in (tables | {"spk2utt": "all"}).items():
            (data / name).write_text(f"all {line}\n")
        ours = study.align("faulty", "cut", "--nj=1", "--output-format=kaldi").cpu
        work.time("utils/validate_data_dir.sh", "--no-feats", "cut/data")
        rows.append([seed, "align-corpus", *_kept(work.path / "cut/data", joined), f"{ours:.0f}"])
        scripts, one = "steps/cleanup", ("--nj", 1)
        cpu = work.time("steps/make_mfcc.sh", *one, "data/long").cpu
        cpu += work.time("steps/compute_cmvn_stats.sh", "data/long").cpu
        steps = {
            "segment_long_utterances.sh": (
                model,
                "data/lang",
                "data/long",
                "data/cut",
                "exp/cutting",
            ),
            "clean_and_segment_data.sh": (
                "data/cut",
                "data/lang",
                "exp/cut_ali",
                "exp/cleaning",
                "data/cleaned",
            ),
        }
        for (script, paths), result in zip(steps.items(), ("cut", "cleaned"), strict=True):
            if result == "cleaned":
                work.time("steps/compute_cmvn_stats.sh", "data/cut")
                cpu += work.time("steps/align_fmllr.sh", *one, *paths[:2], model, paths[2]).cpu
            cpu += work.time(f"{scripts}/{script}", *one, *paths).cpu
            rows.append([seed, script, *_kept(work.path / "data" / result, joined), f"{cpu:.0f}"])
    header = "Good speech kept", "Wrong words", "Wrong sentences", "CPU s"
    return table(("Draw", "Made by", *header), rows)


def _kept(data: Path, joined: Joined) -> tuple[str, int, int]:
    """Compare each utterance's text with the words that its audio has."""
    texts = {key: words for key, *words in map(str.split, (data / "text").read_text().splitlines())}
    right, errors, held = set(), 0, set()
    for key, _, *times in map(str.split, (data / "segments").read_text().splitlines()):
        start, end = map(float, times)
        said = [word for word in joined.said if start <= (word[1] + word[2]) / 2 < end]
        pairs = align([word for word, *_ in said], [each.upper() for each in texts[key]], "")
        errors += sum(a != b for a, b in pairs)
        right |= {
            word for word, (a, b) in zip(said, filter(lambda p: p[0], pairs), strict=True) if a == b
        }
        held |= {(a, b) for a, b in joined.missing for _, x, y in said if a <= x and y <= b}
    seconds = [sum(b - a for _, a, b in each) for each in (right & {*joined.wanted}, joined.wanted)]
    return f"{100 * seconds[0] / seconds[1]:.1f}%", errors, len(held)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="it is only read")
    parser.add_argument("scorer", type=Path)
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("--found", type=Path, help="measure true transcripts, with this speech too")
    parser.add_argument(
        "--model", type=Path, help="measure data directories. It is the zip's, for Kaldi"
    )
    args = parser.parse_args()
    study = Study(Workspace(args.experiment, args.work), args.scorer, None)
    if args.found:
        print(true_transcripts(study, args.found.resolve()), flush=True)
    if args.model:
        print(training_data(study, args.model.resolve()))


if __name__ == "__main__":
    main()
