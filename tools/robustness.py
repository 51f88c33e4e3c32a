#!/usr/bin/env python3
"""Measure `decode` on speech that is unlike the training speech, or is not all one speaker's.

It needs what tools/decoding.py does, and can share its work directory. The parts are:

  foreign    Another corpus, given as --foreign, by speaker and by utterance
  enrolment  That corpus's sx sentences, with and without enrolment on the others, as in TIMIT
  odd        The data, with 31 seconds of something else added to each speaker
  mixed      The data, with each four speakers under one label
"""

import argparse
import sys
import wave
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from workspace import ROOT, Workspace, table

sys.path.insert(0, str(ROOT))

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir

RATE, SECONDS = 16000, 31
ODD = "silence", "noise", "music", "zeros", "click", "voice"


def write_table(path: Path, rows: dict[str, list[str]]) -> None:
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(f"{key} {' '.join(rows[key])}\n" for key in sorted(rows)))


def sound(kind: str) -> np.ndarray:
    """Return synthetic samples. The music is three voices of plucked notes."""
    random, size = np.random.default_rng(0), RATE * SECONDS
    samples = random.normal(size=size) * {"noise": 3000, "music": 20}.get(kind, 0)
    for octave in range(3 * (kind == "music")):
        start = 0
        while start < size:
            times = np.arange(min(int(RATE * random.choice([0.2, 0.4, 0.8])), size - start)) / RATE
            pitch = 110 * 2 ** (octave + random.choice([0, 2, 4, 5, 7, 9, 11]) / 12)
            note = sum(np.sin(2 * np.pi * pitch * k * times) / k for k in range(1, 12))
            samples[start : start + len(times)] += 2500 * note * np.exp(-3 * times)
            start += len(times)
    return samples.astype("<i2")


@dataclass(frozen=True)
class Studies:
    workspace: Workspace
    args: argparse.Namespace

    def wer(self, data: str, *flags: str) -> float:
        out = self.workspace.decode_dir(f"{self.args.system}_bayes", data, *flags)
        words = "--nj=1", "--beam=11", "--skip-scoring", *flags, f"exp/{self.args.system}/graph"
        self.workspace.once(out, "decode", *words, f"data/{data}", out)
        return self.workspace.wers_of(out, data)[-1]

    def borrowed(self, name: str) -> str:
        """Copy a data directory of the foreign corpus, whose paths are relative to its top."""
        for file in ("utt2spk", "spk2utt", "text", "feats.scp", "cmvn.scp"):
            rows = io.read_text_table(self.args.foreign / "data" / name / file)
            if file.endswith(".scp"):
                rows = {key: [str(self.args.foreign / place)] for key, (place,) in rows.items()}
            write_table(Path("data", f"foreign_{name}", file), rows)
        return f"foreign_{name}"

    def foreign(self) -> str:
        sets = self.borrowed("dev"), self.borrowed("dev_utt")
        rows = [
            (" ".join(flags), *(self.wer(data, *flags) for data in sets))
            for flags in ((), ("--si-weight=0.4",))
        ]
        return table(("Options", "By speaker", "By utterance"), rows)

    def enrolment(self) -> str:
        data, subset = self.borrowed("dev"), self.workspace.subset
        later = subset(data, "sx", lambda utts: [utt for utt in utts if "-sx" in utt])
        first = subset(data, "enrol", lambda utts: [utt for utt in utts if "-sx" not in utt])
        flags = f"--enrol-data=data/{first}", f"--lang={self.args.foreign}/data/lang"
        return f"Without enrolment {self.wer(later)}, and with it {self.wer(later, *flags)}."

    def odd_features(self, kind: str, data: DataDir, speaker: str) -> np.ndarray:
        names = list(data.spk2utt)
        if kind in ("voice", "click"):
            source = names[(names.index(speaker) + (kind == "voice")) % len(names)]
            raw = np.concatenate([data.raw_features(utt) for utt in data.spk2utt[source]])
            raw[50] += 1e4 * (kind == "click")
            return raw[: 100 * SECONDS if kind == "voice" else 300]
        if not Path(f"{kind}.mat").exists():
            with wave.open(f"{kind}.wav", "wb") as file:
                file.setparams((1, 2, RATE, 0, "NONE", ""))
                file.writeframes(sound(kind).tobytes())
            tables = (f"scp:echo odd {kind}.{suffix}|" for suffix in ("wav", "mat"))
            dither = f"--dither={int(kind != 'zeros')}"
            self.workspace.time("compute-mfcc-feats", self.args.mfcc_option, dither, *tables)
        return io.read_object(Path(f"{kind}.mat"), io.MATRIX)

    def with_odd(self, kind: str, place: str) -> str:
        """Add the utterance first or last. It has no transcript, and the CMN stays as it was."""
        data = DataDir(Path("data", self.args.data))
        (target := Path(f"{data}_{kind}_{place}")).mkdir(exist_ok=True)
        keys = {name: f"{name}-{'!' if place == 'first' else '~'}" for name in data.spk2utt}
        with io.TableWriter(f"ark,scp:{target}/odd.ark,{target}/odd.scp", io.MATRIX) as writer:
            for name, key in keys.items():
                writer.write(key, self.odd_features(kind, data, name))
        more = {"feats.scp": io.read_text_table(target / "odd.scp")}
        more["utt2spk"] = {key: [name] for name, key in keys.items()}
        for file in ("feats.scp", "utt2spk", "text", "cmvn.scp"):
            write_table(target / file, io.read_text_table(data / file) | more.get(file, {}))
        return target.name

    def odd(self) -> str:
        cases = [each.split(",") for each in self.args.odd]
        rows = [(kind, place, self.wer(self.with_odd(kind, place))) for kind, place in cases]
        return table(("Added", "Place", "WER of the others"), rows)

    def mixed(self) -> str:
        """Each label gets speakers from all over the list, and one CMN for them all."""
        data = DataDir(Path("data", self.args.data))
        target, count = Path(f"{data}_mixed"), len(data.spk2utt) // 4
        labels = {name: f"mixed{i % count:02}" for i, name in enumerate(data.spk2utt)}
        utts = {f"{labels[name]}-{utt}": utt for utt, name in data.utt2spk.items()}
        for file in ("feats.scp", "text"):
            rows = io.read_text_table(data / file)
            write_table(target / file, {key: rows[utt] for key, utt in utts.items()})
        write_table(target / "utt2spk", {key: [key.partition("-")[0]] for key in utts})
        write_table(target / "spk2utt", DataDir(target).spk2utt)
        tables = f"scp:{target}/feats.scp", f"ark,scp:{target}/cmvn.ark,{target}/cmvn.scp"
        self.workspace.time("compute-cmvn-stats", f"--spk2utt=ark:{target}/spk2utt", *tables)
        return f"With four speakers under each label: {self.wer(target.name)}."


def main() -> None:
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=style)
    parser.add_argument("experiment", type=Path, help="has data/ and exp/; it is only read")
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("system", help="the SAT system, such as tri3b")
    parser.add_argument("parts", nargs="+", choices=("foreign", "enrolment", "odd", "mixed"))
    parser.add_argument("--data", default="dev")
    parser.add_argument("--foreign", type=lambda text: Path(text).resolve())
    parser.add_argument("--mfcc-option", default="--use-energy=false", help="such as --config=...")
    every = [f"{kind},{place}" for kind in ODD for place in ("first", "last")]
    parser.add_argument("--odd", nargs="+", choices=every, default=every, metavar="KIND,PLACE")
    args = parser.parse_args()
    workspace = Workspace(args.experiment, args.work)
    workspace.enter(args.system)
    for part in args.parts:
        print(getattr(Studies(workspace, args), part)(), flush=True)


if __name__ == "__main__":
    main()
