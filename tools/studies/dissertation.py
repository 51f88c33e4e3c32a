"""The tables of Shannon's dissertation: list lengths, the bounds, and the forms of deweighting.

The costly rows use every 10th, 20th or 42nd utterance of the first set.
"""

import json
import re
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from workspace import ROOT, Workspace, table

sys.path.insert(0, str(ROOT))

from kaldi_bayes import io
from kaldi_bayes.evaluation.posteriors import PathPosterior
from kaldi_bayes.hmm.lattice import SortedLattice
from studies import on_list

LMWT = 12  # 1 / --acwt, at which a lattice has the method's own posteriors
PAPERS = "--n=5", "--stats-weight=1", "--lattice-passes=0"
COMPONENT = "--deweighting=component", "--deweighting-power=0.01"
FIXED = "--method=gibbs", "--hypothesis-move=fixed"
LONG = "--chains=5", "--sweeps=100", "--burn-in=55", "--thinning=15"
ONE_UPDATE, FOUR_UPDATES = ("--final-alignment=true",), ("--num-iters=5",)


def _lattices(directory: Path) -> Iterator[tuple[str, io.Lattice]]:
    for path in sorted(directory.glob("lat.*.gz")):
        yield from io.read_archive(path, io.LATTICE)


def _subset(workspace: Workspace, source: str, every: int) -> str:
    """Make the data directory and the first pass of some of a set's utterances; return its name."""
    name, old = f"{source}_every{every}", workspace.path / "data" / source
    data, first_pass = old.with_name(name), workspace.path / workspace.first_pass(name)
    if not (first_pass / "num_jobs").exists():
        data.mkdir(exist_ok=True)
        first_pass.mkdir(exist_ok=True)
        speakers = dict(
            line.split() for line in (old / "utt2spk").read_text().splitlines()[::every]
        )
        spoken = {s: [utt for utt in speakers if speakers[utt] == s] for s in speakers.values()}
        (data / "spk2utt").write_text("".join(f"{s} {' '.join(u)}\n" for s, u in spoken.items()))
        for file in ("utt2spk", "feats.scp", "text", "cmvn.scp"):
            keys = spoken if file == "cmvn.scp" else speakers
            lines = (old / file).read_text().splitlines(keepends=True)
            (data / file).write_text("".join(line for line in lines if line.split()[0] in keys))
        with io.TableWriter.to_file(first_pass / "lat.1.gz", io.LATTICE) as writer:
            for utt, lattice in _lattices(workspace.path / workspace.first_pass(source)):
                if utt in speakers:
                    writer.write(utt, lattice)
        (first_pass / "num_jobs").write_text("1\n")
    return name


@dataclass
class Result:
    """One run of `rescore`, made when it is first looked at."""

    workspace: Workspace
    system: str
    data: str
    flags: tuple[str, ...]

    @cached_property
    def run(self):
        return self.workspace.rescore(self.system, self.data, *on_list(*self.flags))

    @cached_property
    def path(self) -> Path:
        assert self.run
        return self.workspace.path / self.workspace.decode_dir(
            self.system, self.data, *on_list(*self.flags)
        )

    @cached_property
    def lists(self) -> dict[str, dict[tuple[int, ...], tuple[float, float]]]:
        """By utterance and word sequence: the posterior and the score."""
        lists = {}
        for utt, lattice in _lattices(self.path):
            found = PathPosterior.of(SortedLattice.of(lattice), LMWT).hypotheses(150)
            triples = zip(found.words, found.posteriors, found.loglikes, strict=True)
            lists[utt] = {tuple(words): (p, score) for words, p, score in triples}
        return lists

    def _beside(self, other: "Result") -> list[tuple[dict, dict]]:
        return [(own, other.lists[utt]) for utt, own in self.lists.items()]

    @property
    def wer(self) -> str:
        return f"{self.run.wer:.2f}"

    @property
    def cpu(self) -> str:
        return f"{self.run.cpu / len(self.lists):.2f}"

    @property
    def entropy(self) -> str:
        terms = [-p * np.log(p) for own in self.lists.values() for p, _ in own.values() if p]
        return f"{sum(terms) / len(self.lists):.2f}"

    def differs(self, other: "Result") -> str:
        """The share of utterances whose best hypothesis is not the other run's."""
        differ = [max(a, key=a.get) != max(b, key=b.get) for a, b in self._beside(other)]
        return f"{np.mean(differ):.0%}"

    def distance(self, other: "Result") -> str:
        """The mean total variation distance between two runs' posteriors over the same lists."""
        gaps = [abs(a[h][0] - b[h][0]) for a, b in self._beside(other) for h in a]
        return f"{sum(gaps) / 2 / len(self.lists):.3f}"

    def log_ratio(self, other: "Result") -> str:
        return f"{np.mean([a[h][1] - b[h][1] for a, b in self._beside(other) for h in a]):+.0f}"

    @property
    def mixing(self) -> list[str]:
        """The shares of sweeps that changed hypothesis, and of lists that failed R-hat."""
        counts = Counter[str]()
        for receipt in (self.path / "log" / ".rescore").glob("receipt.*"):
            counts.update(json.loads(receipt.read_text())["counts"])
        ratios = (
            ("changes of hypothesis", "sweeps after burn-in"),
            ("lists with R-hat over 1.1", "lists sampled"),
        )
        return [
            f"{counts[a] / counts[b]:.0%}" if counts["sweeps after burn-in"] else ""
            for a, b in ratios
        ]


def _lengths(workspace: Workspace, system: str) -> str:
    """Table 7.1, with the default prior and weight on frames."""
    first, rows = workspace.sets[0], []
    for method, n in [*(("vb", n) for n in (5, 10, 15, 150)), ("etmb", 10), ("etmb", 150)]:
        sets = workspace.sets if n == 150 else [first]
        runs = [Result(workspace, system, s, (f"--method={method}", f"--n={n}")) for s in sets]
        rows.append([method, n, *[r.wer for r in runs], *[""] * (len(workspace.sets) - len(sets))])
    sampled = Result(workspace, system, first, ("--method=gibbs", "--n=10", "--nj=6"))
    rows.append(["gibbs", 10, sampled.wer, *[""] * (len(workspace.sets) - 1)])
    vb, bound = (
        Result(workspace, system, first, (f"--method={m}", "--n=10")) for m in ("vb", "etmb")
    )
    return table(["`--method`", "`--n`", *workspace.sets], rows) + (
        f"\nAt N = 10, VB's best hypothesis is not Gibbs's in {sampled.differs(vb)} of utterances, "
        f"and not the extended bound's in {bound.differs(vb)}. Gibbs's changes of hypothesis, "
        f"and R-hat over 1.1: {', '.join(sampled.mixing)}.\n"
    )


def _bounds(workspace: Workspace, system: str, data: str) -> str:
    """Tables 7.3 and 7.4, and the mean of figure 7.1."""
    settings = {
        "VB, 1 update": ("--method=vb", *ONE_UPDATE),
        "Extended, at the prior's mean": ("--method=etmb",),
        "Extended, 1 update": ("--method=etmb", *ONE_UPDATE),
        "Extended, 4 updates": ("--method=etmb", *FOUR_UPDATES),
        "Simple, Viterbi": ("--method=stmb", *ONE_UPDATE, "--search=none"),
    }
    runs = {k: Result(workspace, system, data, (*PAPERS, *flags)) for k, flags in settings.items()}
    vb = runs["VB, 1 update"]
    rows = [[k, r.wer, r.log_ratio(vb), r.differs(vb), r.cpu] for k, r in runs.items()]
    return table(["Bound", "WER", "Log-ratio to VB", "Differs from VB", "CPU s"], rows)


def _searches(workspace: Workspace, system: str, data: str) -> str:
    """What the searches of section 4.4.1 add to the simple bound."""
    vb, rows = Result(workspace, system, data, (*PAPERS, "--method=vb", *ONE_UPDATE)), []
    for search in ("none", "greedy", "gibbs"):
        flags = *PAPERS, "--method=stmb", *ONE_UPDATE, f"--search={search}"
        run = Result(workspace, system, data, flags)
        rows.append([search, run.log_ratio(vb), run.cpu])
    return table(["`--search`", "Log-ratio to VB", "CPU s"], rows)


def _deweighting(workspace: Workspace, system: str, data: str) -> str:
    """Table 7.5, and the other forms. Each sampler is set against the bound with its form."""

    def result(*flags: str) -> Result:
        return Result(workspace, system, data, (*PAPERS, *flags))

    vb = result("--method=vb", *ONE_UPDATE)
    rows = [["model", "1/12", "VB, 1 update", vb.wer, vb.entropy, "", "", "", "", vb.cpu]]
    single = "--chains=1", "--sweeps=5", "--burn-in=5"
    dissertation = {"fixed, 5 chains of 100": (*FIXED, *LONG), "fixed, 1 sample": (*FIXED, *single)}
    carried = {"carried": ("--method=gibbs",)}
    forms = [("component", "0.01", COMPONENT, dissertation)]
    forms += [
        (f, "1/12", (f"--deweighting={f}",), carried) for f in ("component", "state", "transform")
    ]
    forms += [("model", "1/12", (), {"fixed": FIXED, **carried})]
    for form, power, flags, samplers in forms:
        bound = result("--method=etmb", *FOUR_UPDATES, *flags)
        rows.append([form, power, "Extended", bound.wer, bound.entropy, "", "", "", "", bound.cpu])
        for name, own in samplers.items():
            run = result(*own, *flags)
            gaps = run.differs(bound), run.distance(bound)
            rows.append(
                [form, power, f"Gibbs, {name}", run.wer, run.entropy, *gaps, *run.mixing, run.cpu]
            )
    header = ["Form", "Power", "Method", "WER", "Entropy", "Differs", "Distance", "Moves", "R-hat"]
    return table([*header, "CPU s"], rows)


def _whole_set(workspace: Workspace, system: str) -> str:
    """The dissertation's main comparison, on a set large enough to show it."""
    settings = {
        "VB": ("--method=vb",),
        "Extended, component at 0.01": ("--method=etmb", *ONE_UPDATE, *COMPONENT),
    }
    data = workspace.sets[0]
    rows = [[k, Result(workspace, system, data, (*PAPERS, *f)).wer] for k, f in settings.items()]
    return table(["Method", data], rows)


def _costs(workspace: Workspace, system: str, data: str) -> str:
    """Time the methods in one process; that leaves out start-up, reading and scoring."""
    record = workspace.path / "exp" / system / "costs.txt"
    if not record.exists():
        directories = f"exp/{system}", f"data/{data}", workspace.first_pass(data)
        command = sys.executable, ROOT / "tools" / "time_methods.py", *directories
        record.write_text(workspace.time(*command).output)
    return "".join(re.findall(r"^\|.*\n", record.read_text(), re.MULTILINE))


def run(workspace: Workspace) -> str:
    default = workspace.train_prior("si", "si_bayes")
    papers = workspace.train_prior("si", "si_rank0", "--rank=0")
    timed, part, few = (_subset(workspace, workspace.sets[0], every) for every in (10, 20, 42))
    sections = {
        "List lengths": _lengths(workspace, default),
        "Cost": _costs(workspace, default, timed),
        "Deweighting": _deweighting(workspace, papers, part),
        "Bounds": _bounds(workspace, papers, part),
        "Heavy deweighting on the whole set": _whole_set(workspace, papers),
        "Searches": _searches(workspace, papers, few),
    }
    return "\n".join(f"## {title}\n\n{text}" for title, text in sections.items())
