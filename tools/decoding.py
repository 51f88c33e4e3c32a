#!/usr/bin/env python3
"""Measure `decode` and `rescore` beside Kaldi's scripts, on a SAT system.

It needs Kaldi's programs on PATH, and its repository in KALDI_ROOT. Finished runs are kept in the
work directory. Error rates are after the large LM if data/lang has a G.carpa.
"""

import argparse
import math
import os
import shutil
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from workspace import PROGRAM, ROOT, Run, Workspace, table

sys.path.insert(0, str(ROOT))

import kaldi_bayes as kb
from kaldi_bayes import io

ALONE, OURS = "kaldi-bayes decode", "kaldi-bayes decode, with a trained prior"
WITH_DMT = "kaldi-bayes decode, with a DMT"
FMLLR, BASIS = "steps/decode_fmllr.sh", "steps/decode_basis_fmllr.sh"
AGAIN, INCREMENTAL = ("--decode-again", "--decode-beam=11"), ("--block=incremental",)
PARTS = (
    "--si-weight=0",
    "--si-weight=0.4",
    "--tree-weight=0",
    "--supervision=lattice",
    "--rate-power=0",
)
STUDIES = "service", "errors", "parts", "rescoring", "mmi", "memory"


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

    @property
    def prior(self) -> str:
        return f"exp/{self.system}_bayes"

    def directory(self, method: str, size: int, beam: int) -> str:
        suffix = {ALONE: "_alone/ours", OURS: "_bayes/ours", WITH_DMT: "_dmt/ours"}
        suffix |= {FMLLR: "/fmllr", BASIS: "/basis"}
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

    def service(self) -> str:
        """Time the command, and a warm `Decoder`, on the utterance that is nearest to 3 seconds."""
        features = kb.read_features(f"data/{self.data}", self.prior)
        utt = min(features, key=lambda each: abs(len(features[each]) - 300))
        one = self.workspace.subset(self.data, "one", lambda utts: [u for u in utts if u == utt])
        graph, speech = f"exp/{self.system}/graph", {utt: features[utt]}
        decoder, ours, theirs = kb.Decoder(self.prior, graph), [], []
        for number in range(6):  # The first round warms both up.
            start = time.monotonic()
            decoder.decode(speech)
            ours.append(time.monotonic() - start)
            words = (
                "--skip-scoring",
                graph,
                f"data/{one}",
                f"{self.prior}/one_{os.getpid()}_{number}",
            )
            theirs.append(self.workspace.time(*PROGRAM, "decode", *words).wall)
        call, command = (sorted(each[1:])[2] for each in (ours, theirs))
        return f"A call takes {call:.3f} s and the command {command:.2f} s: {call / command:.2f}."

    def parts(self) -> str:
        """Rescore `decode`'s lattices by its own last step, with each part changed in turn."""
        self.run(OURS, 0)
        inputs = f"exp/{self.system}/graph", f"data/{self.data}", self.directory(OURS, 0, 11)
        rows = []
        for flags in ((), *([each] for each in PARTS)):
            out = self.workspace.decode_dir(f"{self.system}_bayes", self.data, "folds", *flags)
            words = "--nj=1", "--skip-scoring", "--block=folds", "--exact-paths=0", *flags
            self.workspace.once(out, "rescore", *words, *inputs, out)
            rows.append((" ".join(flags), self.workspace.wers_of(out, self.data)[-1]))
        return table(("Change", "WER"), rows)

    def mmi(self) -> str:
        """Decode with Kaldi's boosted MMI model, under transforms from the ML one."""
        ml, folder = f"exp/{self.system}", f"exp/{self.system}_mmi"
        words = "--boost", 0.1, "data/train", "data/lang", ml, f"{ml}_denlats", folder
        self.workspace.once(folder, *words, program=["steps/train_mmi.sh"])
        chosen = f"--adapt-model={self.prior}/final.mdl", f"--alignment-model={ml}/final.alimdl"
        words = "--nj=1", "--beam=11", "--skip-scoring", *chosen, f"{ml}/graph", f"data/{self.data}"
        self.workspace.once(out := f"{folder}/ours_{self.data}", "decode", *words, out)
        return f"With the MMI model: {self.workspace.wers_of(out, self.data)}"

    def errors(self) -> str:
        self.workspace.model_alone(self.system)
        runs = [(method, 0, 11) for method in (FMLLR, ALONE, OURS)]
        runs += [(method, 1, 11) for method in (BASIS, ALONE, OURS)]
        if Path(f"exp/{self.system}_dmt").exists():
            runs += [(WITH_DMT, 0, 11), (WITH_DMT, 1, 11)]
        rows = [
            (
                f"`{method}`",
                size or "all",
                beam,
                " / ".join(map(str, self.wers(method, size, beam))),
                f"{self.run(method, size, beam).megabytes:.0f}",
            )
            for method, size, beam in runs
        ]
        return table(("Command", "Utterances a speaker", "Beam", "WER", "Peak MB"), rows)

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="has data/ and exp/; it is only read")
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("system", help="the SAT system, such as tri3b")
    parser.add_argument("parts", nargs="+", choices=STUDIES)
    parser.add_argument("--data", default="dev")
    args = parser.parse_args()
    workspace = Workspace(args.experiment, args.work)
    workspace.enter(args.system)
    for part in args.parts:
        print(getattr(Decodes(workspace, args.system, args.data), part)(), flush=True)


if __name__ == "__main__":
    main()
