#!/usr/bin/env python3
"""Measure `decode` and `align-corpus` in noise and rooms, with a model alone.

It needs what tools/decoding.py does. `--found` has features for that model in `data/` and `mfcc/`,
their clean audio in `corpus/`, and `degrade.py`, which adds a noise or a room to audio. Finished
runs are kept in the work directory. The parts are:

  errors     Each condition, by speaker and by utterance, with --environment on and off
  levels     Synthetic pink noise at several levels, beside Kaldi's script, as a plot
  time       The CPU time of each condition against that of clean speech. Run it alone.
  profiles   Half of each speaker's utterances, after a profile was saved from the other half
  alignment  The boundaries of --timit's corpus, which tools/align_corpus.py describes
"""

import argparse
import os
import runpy
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from align_corpus import Study
from streams import draw
from workspace import PROGRAM, Workspace, table

from kaldi_bayes import io
from kaldi_bayes.evaluation.report.charts import Axis
from kaldi_bayes.io.audio import AudioFile, resampled
from kaldi_bayes.io.audio_features import FeatureExtractor, Mfcc

CONDITIONS = "clean", "pink20", "pink10", "pink0", "babble10", "things", "room", "phone"
LEVELS = {0: "pink0", 10: "pink10", 20: "pink20", 30: "clean"}
PARTS = "errors", "levels", "time", "profiles", "alignment"
RATE, OFF = 16000, "--environment=false"


def samples_of(path: Path) -> np.ndarray:
    audio = AudioFile.at(path)
    blocks = (block.mean(1) for block in audio.blocks((0, audio.duration)))
    return np.concatenate([*resampled(blocks, audio.rate, RATE)])


@dataclass(frozen=True)
class Studies:
    workspace: Workspace
    args: argparse.Namespace

    def data(self, name: str) -> str:
        """Make a condition's data, if need be. `<name>_utt` has a speaker for each utterance."""
        target, condition = Path("data", name), name.removesuffix("_utt")
        if (target / "cmvn.scp").exists():
            return name
        target.mkdir(exist_ok=True)
        source = Path("data", "clean" if name == condition else self.data(condition))
        for file in ("text", "utt2spk", "spk2utt", "feats.scp"):
            shutil.copyfile(source / file, target / file)
        speakers = io.read_text_table(source / "utt2spk")
        if name == condition:
            degraded = runpy.run_path(str(self.args.found / "degrade.py"))["degraded"]
            extractor = FeatureExtractor(Mfcc(use_energy=False))
            with io.TableWriter(f"ark,scp:{target}/raw.ark,{target}/feats.scp", io.MATRIX) as out:
                for utt, (speaker,) in speakers.items():
                    samples = samples_of(self.args.found / "corpus" / speaker / f"{utt}.mp3")
                    samples = degraded(samples, condition, utt, speaker)
                    features, _ = extractor.extract([samples / max(1, np.abs(samples).max())])
                    out.write(utt, features.astype(np.float32))
        else:
            for file in ("utt2spk", "spk2utt"):
                (target / file).write_text("".join(f"{utt} {utt}\n" for utt in speakers))
        tables = f"scp:{target}/feats.scp", f"ark,scp:{target}/cmvn.ark,{target}/cmvn.scp"
        self.workspace.time("compute-cmvn-stats", f"--spk2utt=ark:{target}/spk2utt", *tables)
        return name

    def inputs(self, data: str) -> list[str]:
        options = "--nj", "1", "--beam", "11", "--skip-scoring", "true"
        return [*options, self.workspace.graph(self.args.system), f"data/{self.data(data)}"]

    def decode(self, data: str, *flags: str) -> str:
        out = self.workspace.decode_dir(self.workspace.model_alone(self.args.system), data, *flags)
        self.workspace.once(out, "decode", *flags, *self.inputs(data), out)
        return out

    def wer(self, data: str, *flags: str) -> float:
        return self.workspace.wers_of(self.decode(data, *flags), data)[-1]

    def kaldis(self, data: str) -> float:
        out = f"exp/{self.args.system}/fmllr_{data}"
        self.workspace.once(out, *self.inputs(data), out, program=["steps/decode_fmllr.sh"])
        return self.workspace.wers_of(out, data)[-1]

    def errors(self) -> str:
        cases = [(suffix, flags) for suffix in ("", "_utt") for flags in ((OFF,), ())]
        rows = [
            [f"`{name}`", *(f"{self.wer(name + suffix, *flags):.2f}" for suffix, flags in cases)]
            for name in self.args.conditions
        ]
        return table(("", "By speaker, off", "On", "By utterance, off", "On"), rows)

    def levels(self) -> str:
        ways = {
            "Kaldi's decode_fmllr.sh": self.kaldis,
            f"decode {OFF}": lambda data: self.wer(data, OFF),
            "decode": self.wer,
        }
        curves = {
            name: [(x, wer(data)) for x, data in LEVELS.items()] for name, wer in ways.items()
        }
        ticks = [(x, "none" if data == "clean" else str(x)) for x, data in LEVELS.items()]
        axis = Axis("Speech over synthetic pink noise (dB)", 0, max(LEVELS), ticks)
        rows = [[name, *(wer for _, wer in points)] for name, points in curves.items()]
        plot = draw("wer-in-noise", "WER against the level of the noise", curves, axis)
        return table(("", *LEVELS.values()), rows) + plot

    def time(self) -> str:
        out, seconds = f"exp/{self.workspace.model_alone(self.args.system)}/timed", []
        for name in (names := ["clean", *self.args.conditions[1:], "clean"]):
            shutil.rmtree(out, ignore_errors=True)
            seconds.append(self.workspace.time(*PROGRAM, "decode", *self.inputs(name), out).cpu)
        clean = (seconds[0] + seconds[-1]) / 2  # One on each side, against drift.
        rows = [(n, f"{s:.0f}", f"{s / clean:.2f}") for n, s in zip(names, seconds, strict=True)]
        return table(("", "CPU s", "Over clean speech"), rows)

    def profiles(self) -> str:
        def half(name: str, which: int) -> str:
            return self.workspace.subset(self.data(name), f"half{which}", lambda u: u[which::2])

        def after(*days: str) -> list[str]:
            flags: list[str] = []
            for name in days:
                flags = [f"--resume-from={self.decode(half(name, 0), '--save-states', *flags)}"]
            return flags

        rows = [
            [", then ".join(days) or "None"]
            + [self.wer(half(today, 1), *after(*days)) for today in ("clean", "pink10")]
            for days in ((), ("clean",), ("pink10",), ("clean", "babble10"))
        ]
        return table(("Profile from", "clean", "pink10"), rows)

    def alignment(self) -> str:
        workspace = Workspace(self.args.timit, self.workspace.path / "timit")
        study, rows = Study(workspace, self.args.scorer, None), []
        for name in ("babble10", "room"):
            workspace.time(sys.executable, self.args.found / "degrade.py", name, "corpus", name)
            for flags in ((OFF,), ()):
                study.align(name, "aligned", *flags)
                late = np.mean(study.lags("aligned")[0])
                rows.append([name, *(flags or [""]), *study.errors("aligned"), f"{late:.1f}"])
        return table(("", "", "Files", "Phones, ms", "Words, ms", "Phones late by, ms"), rows)


def parser_of(description: str, parts: Sequence[str]) -> argparse.ArgumentParser:
    """Return the arguments that every tool on `--found` takes."""
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=description, formatter_class=style)
    parser.add_argument("experiment", type=Path, help="has data/ and exp/; it is only read")
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("system", help="such as tri3b")
    parser.add_argument("--found", type=resolved, required=True)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    return parser


def resolved(text: str) -> Path:
    return Path(text).resolve()


def run(studies: type[Studies], args: argparse.Namespace) -> None:
    Workspace(args.found, args.work)
    workspace = Workspace(args.experiment, args.work)
    os.chdir(workspace.path)
    workspace.link_kaldi_scripts()
    for part in args.only:
        print(getattr(studies(workspace, args), part)(), flush=True)


def main() -> None:
    parser = parser_of(__doc__, PARTS)
    for name in ("timit", "scorer"):
        parser.add_argument(f"--{name}", type=resolved)
    parser.add_argument("--conditions", nargs="+", default=list(CONDITIONS))
    run(Studies, parser.parse_args())


if __name__ == "__main__":
    main()
