#!/usr/bin/env python3
"""Measure `decode` and `transcribe` on long recordings of several speakers, with a model alone.

It needs what tools/environments.py does, and `join.py` in `--found`, which joins a data directory's
utterances so that their speakers take turns. The parts are:

  errors      Joined recordings, and their true segments under one label, beside the true speakers
  gaps        A recording with two minutes of zeros, hiss or music in it. --music adds your own.
  time        CPU time and memory as recordings grow. Run it alone.
  transcribe  The folder of audio, beside `decode` on Kaldi's features
"""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from environments import RATE, parser_of, resolved, run, samples_of
from environments import Studies as Conditions
from robustness import sound
from scipy.optimize import linear_sum_assignment
from workspace import PROGRAM, table

from kaldi_bayes import io
from kaldi_bayes.evaluation.edits import Edits
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.io.audio_features import FeatureExtractor, Mfcc
from kaldi_bayes.io.feature_steps import cmvn_stats

PARTS = "errors", "gaps", "time", "transcribe"
GAP = 120  # seconds


def rows_of(path: Path) -> list[list[str]]:
    return [line.split() for line in path.read_text().splitlines()]


def wrong_share(truth: Path, rttm: Path) -> float:
    """Return the per cent of the true turns that is not their speaker's, at the best mapping."""
    true = [(r[0], float(r[1]), float(r[2]), r[0] + r[3]) for r in rows_of(truth)]
    found = [(r[1], float(r[3]), float(r[3]) + float(r[4]), r[7]) for r in rows_of(rttm)]
    speakers, voices = (sorted({row[3] for row in rows}) for rows in (true, found))
    shared = np.zeros((len(speakers), len(voices)))
    for recording, start, end, speaker in true:
        for _, first, last, voice in (row for row in found if row[0] == recording):
            overlap = max(min(end, last) - max(start, first), 0)
            shared[speakers.index(speaker), voices.index(voice)] += overlap
    right = shared[linear_sum_assignment(-shared)].sum()
    return 100 - 100 * right / sum(end - start for _, start, end, _ in true)


@dataclass(frozen=True)
class Studies(Conditions):
    def joined(self, source: str, name: str, count: int) -> str:
        if not Path("data", name, "true_turns").exists():
            folders = f"data/{source}", f"data/{name}"
            self.workspace.time(sys.executable, self.args.found / "join.py", *folders, count)
        return name

    def recordings(self, name: str, features: dict[str, np.ndarray]) -> str:
        """Make a data directory in which each recording is its own speaker."""
        (folder := Path("data", name)).mkdir(exist_ok=True)
        for kind, change in (("feats", np.float32), ("cmvn", cmvn_stats)):
            with io.TableWriter(
                f"ark,scp:{folder}/{kind}.ark,{folder}/{kind}.scp", io.MATRIX
            ) as out:
                for key, own in features.items():
                    out.write(key, change(own))
        for file in ("utt2spk", "spk2utt"):
            (folder / file).write_text("".join(f"{key} {key}\n" for key in features))
        return name

    def row(self, data: str, *flags: str) -> list[object]:
        rttm, truth = (
            Path(self.decode(data, *flags), "voices.rttm"),
            Path("data", data, "true_turns"),
        )
        wrong = f"{wrong_share(truth, rttm):.1f}" if truth.exists() else ""
        voices = len({row[7] for row in rows_of(rttm)})
        return [" ".join([data, *flags]), f"{self.wer(data, *flags):.2f}", voices, wrong]

    def errors(self) -> str:
        show, long = self.joined("clean", "show", 2), self.joined("dev", "long", 1)
        sets = "clean", show, f"{show}_turns", "dev", long, self.joined("pink10", "pink10_show", 2)
        rows = [self.row(data) for data in sets]
        rows += [self.row(data, "--find-voices=false") for data in (show, f"{show}_turns")]
        return table(("Data", "WER", "Voices", "Wrong speaker, %"), rows)

    def gaps(self) -> str:
        source = DataDir(Path("data", self.joined("clean", "show", 2)))
        turns, hiss = (
            rows_of(source / "true_turns"),
            np.random.default_rng(0).normal(0, 0.02, GAP * RATE),
        )
        sounds = {
            "zeros": 0 * hiss,
            "hiss": hiss,
            "notes": np.resize(sound("music") / 2**15, len(hiss)),
        }
        if music := self.args.music:
            each = GAP * RATE // len(music)
            sounds["music"] = np.concatenate(
                [samples_of(path)[10 * RATE :][:each] for path in music]
            )
        rows, middles = [["None", *self.around("show", {})]], {}
        for key in source.utterances:
            ends = [round(100 * float(row[2])) for row in turns if row[0] == key]
            middles[key] = ends[len(ends) // 2]
        for name, samples in sounds.items():
            gap = FeatureExtractor(Mfcc(use_energy=False)).extract([samples.astype(np.float32)])[0]
            features = {
                k: np.insert(source.raw_features(k), [n], gap, 0) for k, n in middles.items()
            }
            data = self.recordings(f"show_with_{name}", features)
            shutil.copyfile(source / "text", Path("data", data, "text"))
            gaps = {key: (n / 100, (n + len(gap)) / 100) for key, n in middles.items()}
            rows.append([name, *self.around(data, gaps)])
        return table(("Gap", "WER of the speech around it", "Words in it"), rows)

    def around(self, data: str, gaps: dict[str, tuple[float, float]]) -> tuple[str, int]:
        """Score the words of `decode-mbr` that lie outside the gaps, and count the others."""
        self.wer(data)
        folder, text = f"{self.decode(data)}_large", DataDir(Path("data", data)).text
        self.workspace.time(*PROGRAM, "decode-mbr", f"data/{data}", "data/lang", folder, "mbr")
        words, errors, inside = rows_of(Path("mbr/ctm")), 0, 0
        for key, reference in text.items():
            first, last = gaps.get(key, (0, 0))
            own = [(r[4], float(r[2]) + float(r[3]) / 2) for r in words if r[0] == key]
            outside = [word for word, time in own if not first < time < last]
            errors += sum(Edits.of(reference, outside).slot_errors)
            inside += len(own) - len(outside)
        return f"{100 * errors / sum(map(len, text.values())):.2f}", inside

    def time(self) -> str:
        whole = DataDir(Path("data", self.joined("dev", "long", 1))).raw_features("show1")
        sets = ["clean", self.joined("clean", "show", 2), "clean"]
        for minutes in (6, 60):
            features = np.resize(whole, (6000 * minutes, whole.shape[1]))
            sets.append(self.recordings(f"minutes{minutes}", {"recording": features}))
        out, runs = f"exp/{self.workspace.model_alone(self.args.system)}/timed", []
        for name in sets:
            shutil.rmtree(out, ignore_errors=True)
            runs.append(
                (f"decode {name}", self.workspace.time(*PROGRAM, "decode", *self.inputs(name), out))
            )
        speech = np.concatenate([*map(samples_of, sorted(Path("corpus").rglob("*.mp3")))])
        for minutes in (6, 60):
            soundfile.write(
                file := f"minutes{minutes}.wav", np.resize(speech, 60 * minutes * RATE), RATE
            )
            timed = self.workspace.time(
                *PROGRAM, "transcribe", "--clean", *self.transcribing(file), "timed"
            )
            runs.append((f"transcribe {file}", timed))
        rows = [(name, f"{r.cpu:.1f}", f"{r.megabytes:.0f}") for name, r in runs]
        return table(("", "CPU s", "MB"), rows)

    def transcribing(self, recordings: str) -> list[str]:
        model = f"--model=exp/{self.workspace.model_alone(self.args.system)}"
        return ["--nj=1", "--beam=11", model, recordings, self.workspace.graph(self.args.system)]

    def transcribe(self) -> str:
        self.workspace.once(
            "text", "transcribe", "--keep-lattices", *self.transcribing("corpus"), "text"
        )
        ways = {"transcribe": "text/lattices", "decode": self.decode("clean")}
        rows = [[name, *self.workspace.wers_of(folder, "clean")] for name, folder in ways.items()]
        return table(("", "WER", "After the large LM"), rows)


if __name__ == "__main__":
    parser = parser_of(__doc__, PARTS)
    parser.add_argument("--music", type=resolved, nargs="+", help="audio files")
    run(Studies, parser.parse_args())
