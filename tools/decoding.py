#!/usr/bin/env python3
"""Measure `decode` and `rescore` beside Kaldi's scripts, on a SAT system.

It needs Kaldi's programs on PATH, and its repository in KALDI_ROOT. Finished runs are kept in the
work directory, except those of `cost`, which must run alone. Error rates are after the large LM if
data/lang has a G.carpa.
"""

import argparse
import math
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from streams import draw
from workspace import PROGRAM, ROOT, Run, Workspace, table

sys.path.insert(0, str(ROOT))

import kaldi_bayes as kb
from kaldi_bayes import io
from kaldi_bayes.evaluation.report.charts import Axis

OURS, WITH_DMT = "kaldi-bayes decode", "kaldi-bayes decode, with a DMT"
FMLLR, BASIS = "steps/decode_fmllr.sh", "steps/decode_basis_fmllr.sh"
AGAIN, INCREMENTAL = ("--decode-again", "--decode-beam=11"), ("--block=incremental",)
CURVE = 1, 3, 8, 0  # utterances a speaker; 0 is all


@dataclass(frozen=True)
class Decodes:
    workspace: Workspace
    system: str
    data: str

    def grouped(self, size: int) -> str:
        """Return data in which each run of a speaker's utterances is a speaker, with their CMN."""
        if not size:
            return f"data/{self.data}"
        source, target = Path("data", self.data), Path("data", f"{self.data}_by{size}")
        if not (target / "spk2utt").exists():
            cmvn, runs = io.read_text_table(source / "cmvn.scp"), []
            for speaker, utts in io.read_text_table(source / "spk2utt").items():
                runs += [(utts[i : i + size], cmvn[speaker]) for i in range(0, len(utts), size)]
            target.mkdir(exist_ok=True)
            for name in ("feats.scp", "text"):
                shutil.copyfile(source / name, target / name)
            tables = {
                "cmvn.scp": [[utts[0], *stats] for utts, stats in runs],
                "utt2spk": [[utt, utts[0]] for utts, _ in runs for utt in utts],
                "spk2utt": [[utts[0], *utts] for utts, _ in runs],
            }
            for name, rows in tables.items():
                (target / name).write_text("".join(" ".join(row) + "\n" for row in sorted(rows)))
        return str(target)

    def directory(self, method: str, size: int, beam: int) -> str:
        suffix = {OURS: "_bayes/ours", WITH_DMT: "_dmt/ours", FMLLR: "/fmllr", BASIS: "/basis"}
        return f"exp/{self.system}{suffix[method]}_{self.data}_by{size}_beam{beam}"

    def run(self, method: str, size: int, beam: int = 11, *flags: object) -> Run:
        out, program = self.directory(method, size, beam), (*PROGRAM, "decode")
        if Path(out, "run.json").exists():
            return self.workspace.kept(out)
        if method == BASIS:  # Its minimum count of 200 frames is worse, and is not an option.
            Path("basis.sh").write_text(Path(BASIS).read_text().replace("count=200", "count=20"))
        program = {FMLLR: (FMLLR,), BASIS: ("bash", "basis.sh")}.get(method, program)
        flags = "--nj", 1, "--beam", beam, "--skip-scoring", "true", *flags
        directories = f"exp/{self.system}/graph", self.grouped(size), out
        return self.workspace.once(out, *flags, *directories, program=program)

    def wers(self, method: str, size: int, beam: int = 11) -> list[float]:
        """Return the error rate, and that after the large LM if there is one."""
        flags = ("--si-dir", self.first_pass()) if method in (FMLLR, BASIS) else ()
        self.run(method, size, beam, *flags)
        return self.workspace.wers_of(self.directory(method, size, beam), self.data)

    def first_pass(self) -> Path:
        """Return the recipe's first pass as one job, which suits any grouping of speakers."""
        merged = Path(f"exp/{self.system}/merged_{self.data}.si")
        if not (merged / "num_jobs").exists():
            merged.mkdir(exist_ok=True)
            lattices = kb.read_lattices(f"exp/{self.system}/decode_{self.data}.si")
            kb.write_lattices(
                f"ark:|gzip -c >{merged}/lat.1.gz", sorted(lattices, key=lambda x: x[0])
            )
            (merged / "num_jobs").write_text("1\n")
        return merged

    def cost(self) -> str:
        """Time whole commands, first passes included, in one job each."""
        rows, few = [], self.workspace.subset(self.data, "first", lambda utts: utts[:1])
        warm_up = f"exp/{self.system}/graph", f"data/{few}", f"exp/{self.system}_bayes/warm_up"
        self.workspace.time(*PROGRAM, "decode", "--beam=7", *warm_up)  # This compiles the kernels.
        for name, size, rival in ("The speaker", 0, FMLLR), ("One utterance", 1, BASIS):
            for method in (OURS, rival):
                for suffix in ("", ".si", "_large"):
                    shutil.rmtree(self.directory(method, size, 11) + suffix, ignore_errors=True)
            ours, theirs = self.run(OURS, size), self.run(rival, size)
            times = f"{ours.cpu:.0f}", f"{theirs.cpu:.0f}", f"{ours.cpu / theirs.cpu:.2f}"
            rows.append((name, f"`{rival}`", *times, f"{ours.megabytes:.0f}"))
        header = "Sees", "Against", "Our CPU s", "Its CPU s", "Ratio", "Our largest process, MB"
        return table(header, rows)

    def errors(self) -> str:
        runs = [(FMLLR, 0, 11), (OURS, 0, 11), (BASIS, 1, 11), (OURS, 1, 11), (OURS, 0, 13)]
        if Path(f"exp/{self.system}_dmt").exists():
            runs += [(WITH_DMT, 0, 11), (WITH_DMT, 1, 11)]
        rows = [
            (
                f"`{method}`",
                size or "all",
                beam,
                " / ".join(map(str, self.wers(method, size, beam))),
            )
            for method, size, beam in runs
        ]
        return table(("Command", "Utterances a speaker", "Beam", "WER"), rows)

    def rescored(self, model: str, *flags: str) -> list[float]:
        """Return the error rates after `rescore` of the recipe's first pass."""
        out = self.workspace.decode_dir(f"{self.system}_{model}", self.data, *flags)
        system = f"exp/{self.system}"
        inputs = f"{system}/graph", f"data/{self.data}", f"{system}/decode_{self.data}.si"
        self.workspace.once(out, "rescore", "--nj=1", "--skip-scoring", *flags, *inputs, out)
        return self.workspace.wers_of(out, self.data)

    def rescoring(self) -> str:
        runs = [("bayes", *flags) for flags in ((), AGAIN, INCREMENTAL, INCREMENTAL + AGAIN)]
        runs += [("dmt",)] * Path(f"exp/{self.system}_dmt").exists()
        rows = [
            (
                " ".join(["rescore", *flags]),
                model,
                " / ".join(map(str, self.rescored(model, *flags))),
            )
            for model, *flags in runs
        ]
        return table(("Command", "System", "WER"), rows)

    def memory(self) -> str:
        """Decode the set, over and over, as ten hours of one speaker. A narrow beam saves time."""
        source, target = Path("data", self.data), Path("data", f"{self.data}_ten_hours")
        feats = io.read_text_table(source / "feats.scp")
        times = math.ceil(36000 / self.seconds())
        rows = {f"{n:03}-{utt}": place for n in range(times) for utt, (place,) in feats.items()}
        target.mkdir(exist_ok=True)
        (target / "feats.scp").write_text("".join(f"{utt} {x}\n" for utt, x in rows.items()))
        (target / "utt2spk").write_text("".join(f"{utt} all\n" for utt in rows))
        (target / "spk2utt").write_text(f"all {' '.join(rows)}\n")
        stats = f"ark,scp:{target}/cmvn.ark,{target}/cmvn.scp"
        tables = f"--spk2utt=ark:{target}/spk2utt", f"scp:{target}/feats.scp", stats
        self.workspace.time("compute-cmvn-stats", *tables)
        out, flags = f"exp/{self.system}_bayes/ten_hours", ("--beam=7", "--lattice-beam=3")
        words = *flags, "--nj=1", "--skip-scoring", f"exp/{self.system}/graph", target, out
        run = self.workspace.once(out, "decode", *words)
        hours = times * self.seconds() / 3600
        return f"With {hours:.1f} hours of one speaker, the peak is {run.megabytes:.0f} MB."

    def seconds(self) -> float:
        features = kb.read_features(f"data/{self.data}", f"exp/{self.system}")
        return sum(map(len, features.values())) / 100

    def curve(self) -> str:
        """Draw the error rate against the mean seconds of speech a speaker, in docs/images."""
        total = self.seconds()
        seconds = [total / len(io.read_text_table(f"{self.grouped(n)}/spk2utt")) for n in CURVE]
        wers = {m: [self.wers(m, size)[-1] for size in CURVE] for m in (FMLLR, BASIS, OURS)}
        curves = {method: list(zip(seconds, own, strict=True)) for method, own in wers.items()}
        axis = Axis.logarithmic("Seconds of speech a speaker", [round(each) for each in seconds])
        draw("wer-by-speech", "WER against the amount of speech", curves, axis)
        rows = [(f"`{method}`", *(f"{wer:.2f}" for wer in own)) for method, own in wers.items()]
        return table(("Seconds a speaker", *(f"{each:.0f}" for each in seconds)), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="has data/ and exp/; it is only read")
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("system", help="the SAT system, such as tri3b")
    parser.add_argument(
        "parts", nargs="+", choices=("cost", "errors", "rescoring", "curve", "memory")
    )
    parser.add_argument("--data", default="dev")
    args = parser.parse_args()
    workspace = Workspace(args.experiment, args.work)
    os.chdir(workspace.path)
    workspace.link_kaldi_scripts()
    workspace.prepare_system(args.system)
    for part in args.parts:
        print(getattr(Decodes(workspace, args.system, args.data), part)(), flush=True)


if __name__ == "__main__":
    main()
