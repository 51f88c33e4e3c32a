#!/usr/bin/env python3
"""Measure `align` beside Kaldi's scripts, with each utterance on its own. Run it alone.

It needs Kaldi's programs on PATH, and its repository in KALDI_ROOT.
"""

import argparse
import csv
import os
import random
import re
import shutil
import sys
from pathlib import Path

from workspace import PROGRAM, ROOT, Workspace, table

sys.path.insert(0, str(ROOT))

import numpy as np

import kaldi_bayes as kb

ALONE, REFERENCE = "data/dev_alone", "exp/ali_reference"
WRONG_SHARE = 0.05  # of the transcripts, for each kind of error


def prepare(workspace: Workspace, system: str) -> str:
    """Link Kaldi's scripts, make the data and the priors, and return the priors' directory."""
    os.chdir(workspace.path)
    workspace.link_kaldi_scripts()
    if not Path(ALONE, "cmvn.scp").exists():
        Path(ALONE).mkdir(exist_ok=True)
        for name in ("feats.scp", "text"):
            shutil.copyfile(f"data/dev/{name}", f"{ALONE}/{name}")
        utts = [line.split()[0] for line in Path("data/dev/utt2spk").read_text().splitlines()]
        for name in ("utt2spk", "spk2utt"):
            Path(ALONE, name).write_text("".join(f"{utt} {utt}\n" for utt in utts))
        stats = f"ark,scp:{ALONE}/cmvn.ark,{ALONE}/cmvn.scp"
        workspace.time("compute-cmvn-stats", f"scp:{ALONE}/feats.scp", stats)
    return f"exp/{workspace.prepare_system(system)}"


def agreement(workspace: Workspace, sat: str, priors: str, nj: int) -> str:
    """Compare each frame's phone with that in Kaldi's alignment from the whole speaker."""

    def align(command: tuple[str, ...], data: str, source: str, out: str) -> float:
        shutil.rmtree(out, ignore_errors=True)
        return workspace.time(*command, "--nj", nj, data, "data/lang", source, out).cpu

    unadapted = Path("exp/alimdl")
    shutil.rmtree(unadapted, ignore_errors=True)
    shutil.copytree(sat, unadapted, ignore=shutil.ignore_patterns("decode*", "graph*", "ali.*"))
    (unadapted / "final.alimdl").replace(unadapted / "final.mdl")
    fmllr, basis, ours = (
        ("steps/align_fmllr.sh",),
        ("steps/align_basis_fmllr.sh",),
        (*PROGRAM, "align"),
    )
    runs = {
        "`final.alimdl`, unadapted": (("steps/align_si.sh",), ALONE, str(unadapted)),
        "`steps/align_fmllr.sh`": (fmllr, ALONE, sat),
        "`steps/align_basis_fmllr.sh`": (basis, ALONE, sat),
        "The same with `--boost-silence 1`": ((*basis, "--boost-silence", "1"), ALONE, sat),
        "`kaldi-bayes align`": (ours, ALONE, priors),
        "`kaldi-bayes align`, by speaker": (ours, "data/dev", priors),
    }
    align(fmllr, "data/dev", sat, REFERENCE)
    align(ours, "data/dev", priors, "exp/ali_warm")  # Kernels compile on their first use.
    costs = {name: align(*run, f"exp/ali_{i}") for i, (name, run) in enumerate(runs.items())}
    reference, phones = dict(kb.read_alignments(REFERENCE)), kb.read_model(sat).phones
    found = [dict(kb.read_alignments(f"exp/ali_{i}")) for i in range(len(runs))]
    common, total = set(reference).intersection(*found), len(kb.read_features(ALONE, sat))

    def share(alignments: dict[str, np.ndarray], utts: set[str]) -> str:
        differs = [phones[alignments[utt]] != phones[reference[utt]] for utt in utts]
        return f"{100 * np.concatenate(differs).mean():.2f}%"

    rows = [
        (
            *(name, share(own, own.keys() & reference.keys()), share(own, common)),
            *(total - len(own), f"{costs[name]:.1f}"),
            f"{costs[name] / costs['`steps/align_basis_fmllr.sh`']:.2f}",
        )
        for name, own in zip(runs, found, strict=True)
    ]
    header = "Aligned by", "Frames", f"In the {len(common)} that all align", "Unaligned"
    return table((*header, "CPU s", "Over basis fMLLR's"), rows)


def wrong_transcripts(workspace: Workspace, priors: str, nj: int) -> str:
    """Swap some transcripts, replace a word in others, and see where `fit.tsv` puts them."""
    rng, data = random.Random(1), Path("data/dev_wrong")
    shutil.rmtree(data, ignore_errors=True)
    shutil.copytree(ALONE, data, ignore=shutil.ignore_patterns("split*"))
    text = {utt: words for utt, *words in map(str.split, (data / "text").read_text().splitlines())}
    count, said = round(WRONG_SHARE * len(text) / 2) * 2, [w for ws in text.values() for w in ws]
    chosen = rng.sample(list(text), 2 * count)
    swapped, edited = chosen[:count], chosen[count:]
    swapped.sort(key=lambda utt: len(text[utt]))  # Transcripts of like length are the harder case.
    for first, second in zip(swapped[::2], swapped[1::2], strict=True):
        text[first], text[second] = text[second], text[first]
    places = {}
    for utt in edited:
        place = places[utt] = rng.randrange(len(text[utt]))
        text[utt][place] = rng.choice([word for word in said if word != text[utt][place]])
    (data / "text").write_text("".join(f"{utt} {' '.join(ws)}\n" for utt, ws in text.items()))
    options = f"--nj={nj}", "--boundaries=posterior"
    workspace.time(*PROGRAM, "align", *options, data, "data/lang", priors, "exp/ali_wrong")
    scores: dict[str, list[float]] = {}
    with open("exp/ali_wrong/boundaries.tsv") as file:
        for row in csv.DictReader(file, dialect="excel-tab"):
            if row["tier"] == "words":
                scores.setdefault(row["utterance"], []).append(float(row["score"] or 1))
    with open("exp/ali_wrong/fit.tsv") as file:
        rows = list(csv.DictReader(file, dialect="excel-tab"))
    for row in rows:
        row["lowest word score"] = str(min(scores.get(row["utterance"], [0])))
    right = np.concatenate([own for utt, own in scores.items() if utt not in chosen])
    wrong = np.array([scores[utt][place] for utt, place in places.items() if utt in scores])
    by_word = [
        (limit, f"{(wrong < limit).sum()} of {len(wrong)}", f"{100 * np.mean(right < limit):.1f}%")
        for limit in (0.25, 0.5)
    ]

    def found(wrong: list[str], column: str) -> str:
        values = {row["utterance"]: float(row[column] or "-inf") for row in rows}
        limit = np.sort([values[utt] for utt in text if utt not in chosen])
        return f"{sum(values[utt] < limit[len(limit) // 20] for utt in wrong)} of {len(wrong)}"

    columns = "fit", "worst_fit", "loglike", "lowest word score"
    kinds = {"Swapped": swapped, "One word": edited}
    lines = [(name, *(found(utts, each) for each in columns)) for name, utts in kinds.items()]
    by_utterance = table(("Below 95% of the right transcripts, by", *columns), lines)
    return by_utterance + "\n" + table(("Score under", "Wrong words", "Right words"), by_word)


def lattices(workspace: Workspace, sat: str, data: str, nj: int) -> str:
    """Compare the lattices with those of Kaldi's script, by their sequences of phones."""
    programs = {"steps/align_fmllr_lats.sh": (), "kaldi-bayes": (*PROGRAM, "align", "--lattices")}
    alone, rows, found = f"exp/{workspace.model_alone(Path(sat).name)}", [], []
    shutil.copyfile(f"{sat}/final.occs", f"{alone}/final.occs")
    workspace.time(*programs["kaldi-bayes"], data, "data/lang", alone, "exp/lats_warm")
    for number, (name, command) in enumerate(programs.items()):
        shutil.rmtree(out := f"exp/lats_{number}", ignore_errors=True)
        cpu = workspace.time(*command or [name], "--nj", nj, data, "data/lang", alone, out).cpu
        read, model = f"ark:gunzip -c {out}/lat.*.gz |", f"{sat}/final.mdl"
        phones = f"ark:lattice-align-phones --replace-output-symbols=true {model} '{read}' ark:- |"
        taken = workspace.time(
            "chain-get-supervision",
            "--lattice-input=true",
            f"{sat}/tree",
            model,
            phones,
            "ark:/dev/null",
        ).output
        listed = f"ark:lattice-to-nbest --n=10 --acoustic-scale=0.1 '{read}' ark:- |"
        workspace.time("nbest-to-linear", listed, f"ark:{out}/paths")
        workspace.time("ali-to-phones", model, f"ark:{out}/paths", f"ark,t:{out}/phones")
        lines = map(str.split, Path(out, "phones").read_text().splitlines())
        paths = {(key.rpartition("-")[0], *own) for key, *own in lines}
        found.append(paths)
        counts = re.search(
            r"Generated chain supervision information for (\d+).*errors on (\d+)", taken
        )
        rows.append(
            [
                name,
                *counts.groups(),
                len(paths),
                f"{len(paths & found[0]) / len(found[0]):.1%}",
                cpu,
            ]
        )
    rows = [[*row, f"{cpu:.1f}", f"{cpu / rows[0][-1]:.2f}"] for *row, cpu in rows]
    header = "Supervisions", "Refused", "Ten best paths", "Of Kaldi's", "CPU s", "Over Kaldi's"
    return table((data, *header), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="has data/dev and exp/; it is only read")
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("system", help="a SAT system in exp/, such as tri3b")
    parser.add_argument("--nj", type=int, default=1)
    parser.add_argument("--only", choices=("agreement", "fit", "lattices"))
    parser.add_argument("--data", default="data/train", help="the data to make lattices of")
    args = parser.parse_args()
    workspace = Workspace(args.experiment, args.work)
    if args.only in (None, "lattices"):
        os.chdir(workspace.path)
        workspace.link_kaldi_scripts()
        print(lattices(workspace, f"exp/{args.system}", args.data, args.nj), flush=True)
    priors = prepare(workspace, args.system) if args.only != "lattices" else ""
    if args.only in (None, "agreement"):
        print(agreement(workspace, f"exp/{args.system}", priors, args.nj), flush=True)
    if args.only in (None, "fit"):
        print(wrong_transcripts(workspace, priors, args.nj))


if __name__ == "__main__":
    main()
