"""A scratch copy of an experiment, in which the tools run commands and keep their results."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = (sys.executable, "-m", "kaldi_bayes")
MODEL = "final.mdl final.alimdl final.mat tree cmvn_opts splice_opts delta_opts phones.txt"


@dataclass(frozen=True)
class Run:
    output: str  # standard output and standard error
    cpu: float  # seconds, over all processes
    wall: float
    megabytes: float = 0.0  # the peak resident size of the largest process

    @property
    def wer(self) -> float:
        """The last word error rate that the command printed."""
        return float(re.findall(r"%WER ([\d.]+)", self.output)[-1])


class Workspace:
    """Links to an experiment that is laid out as a Kaldi recipe: data/, exp/ and the features."""

    def __init__(self, source: Path, path: Path, sets: Sequence[str] = ("dev", "test")) -> None:
        self.path, self.sets = path.resolve(), tuple(sets)
        if not (source / "data").is_dir():
            sys.exit(f"{source} has no data directory")
        for folder, _, names in os.walk(source.resolve(), followlinks=True):
            copy = self.path / Path(folder).relative_to(source.resolve())
            copy.mkdir(parents=True, exist_ok=True)
            for name in names:
                if not os.path.lexists(copy / name):
                    (copy / name).symlink_to(Path(folder, name))

    def time(self, *command: object) -> Run:
        """Run any command here, with one thread for each process. A failure ends the tool."""
        words = [str(word) for word in command]
        print(shlex.join(words).replace(shlex.join(PROGRAM), "kaldi-bayes"), file=sys.stderr)
        paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        environment = {**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
        start, streams = time.monotonic(), {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(words, cwd=self.path, env=environment, text=True, **streams) as child:
            output = child.stdout.read()
            _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit(output)
        cpu, wall = usage.ru_utime + usage.ru_stime, time.monotonic() - start
        return Run(output, cpu, wall, usage.ru_maxrss / 1024)

    def once(self, output_dir: str, *words: object, program: Sequence[str] = PROGRAM) -> Run:
        """Run a command of `program`, unless `output_dir` already holds that command's result."""
        command, record = [str(word) for word in words], self.path / output_dir / "run.json"
        if record.exists() and (kept := json.loads(record.read_text()))["command"] == command:
            return Run(**kept["run"])
        record.unlink(missing_ok=True)
        run = self.time(*program, *command)
        record.write_text(json.dumps({"command": command, "run": asdict(run)}))
        return run

    def kept(self, output_dir: str) -> Run:
        """Return the run whose result `output_dir` holds."""
        return Run(**json.loads((self.path / output_dir / "run.json").read_text())["run"])

    def wers_of(self, decode_dir: str, data: str) -> list[float]:
        """Score a decode directory. If there is a large LM, add the error rate after it."""
        folders = [decode_dir]
        if (self.path / "data/lang/G.carpa").exists():
            folders.append(large := f"{decode_dir}_large")
            words = "--skip-scoring", "true", "data/lang", "data/lang", f"data/{data}", *folders
            self.once(large, *words, program=["steps/lmrescore_const_arpa.sh"])
        return [self.time(*PROGRAM, "score", f"data/{data}", "data/lang", f).wer for f in folders]

    def train_prior(self, source: str, target: str, *flags: str) -> str:
        """Train priors for exp/<source> into exp/<target>, and return `target`."""
        directories = "data/train", "data/lang", f"exp/{source}", f"exp/{target}"
        self.once(f"exp/{target}", "train-prior", *flags, *directories)
        return target

    def link_kaldi_scripts(self) -> None:
        """Give the recipe `steps/`, `utils/` and `path.sh`, from the repository in KALDI_ROOT."""
        if "KALDI_ROOT" not in os.environ:
            sys.exit("Set KALDI_ROOT to a copy of Kaldi's repository.")
        for name in ("steps", "utils"):
            if not (self.path / name).exists():
                (self.path / name).symlink_to(Path(os.environ["KALDI_ROOT"], "egs/wsj/s5", name))
        if not (self.path / "path.sh").exists():
            (self.path / "path.sh").write_text('export PATH="$PWD/utils:$PATH" LC_ALL=C\n')

    def graph(self, system: str) -> str:
        """Return the graph of exp/<system>, which is made if need be."""
        if not (self.path / (graph := f"exp/{system}/graph")).exists():
            self.time("utils/mkgraph.sh", "data/lang", f"exp/{system}", graph)
        return graph

    def model_alone(self, system: str) -> str:
        """Copy exp/<system> without its priors, alignments and transforms. Return the new name."""
        source, alone = self.path / "exp" / system, self.path / "exp" / f"{system}_alone"
        alone.mkdir(exist_ok=True)
        for name in MODEL.split():
            if (source / name).exists() and not (alone / name).exists():
                shutil.copyfile(source / name, alone / name)
        return alone.name

    def prepare_system(self, system: str) -> str:
        """Give exp/<system> any graph, fMLLR basis and priors it lacks. Return the priors' name."""
        folder = f"exp/{system}"
        self.graph(system)
        if not (self.path / folder / "fmllr.basis").exists():
            script = "env", f"srcdir={folder}", "steps/get_fmllr_basis.sh"
            self.time(*script, "data/train", "data/lang", folder)
        if not (self.path / f"{folder}_bayes/fmllr.prior").exists():
            self.train_prior(system, f"{system}_bayes")
        return f"{system}_bayes"

    def enter(self, system: str) -> None:
        """Work from here, with Kaldi's scripts and all that exp/<system> needs."""
        os.chdir(self.path)
        self.link_kaldi_scripts()
        self.prepare_system(system)

    def first_pass(self, data: str) -> str:
        return f"exp/si/decode_{data}"

    def subset(self, data: str, name: str, choose: Callable[[list[str]], list[str]]) -> str:
        """Make a set of the utterances chosen from each speaker's. It shares the first pass."""
        source, target = (self.path / "data" / each for each in (data, f"{data}_{name}"))
        rows = map(str.split, (source / "spk2utt").read_text().splitlines())
        chosen = [(speaker, choose(utts)) for speaker, *utts in rows]
        kept = {key for speaker, utts in chosen if utts for key in (speaker, *utts)}
        target.mkdir(exist_ok=True)
        for file in ("utt2spk", "feats.scp", "text", "cmvn.scp"):
            lines = (source / file).read_text().splitlines(keepends=True)
            (target / file).write_text("".join(x for x in lines if x.split()[0] in kept))
        link = self.path / self.first_pass(target.name)
        if link.parent.is_dir() and not link.exists():
            link.symlink_to(self.path / self.first_pass(data))
        return target.name

    def decode_dir(self, system: str, data: str, *flags: str) -> str:
        return re.sub(
            r"[^\w./]+", "_", f"exp/{system}/decode_{data}" + "".join(flags).replace("/", "_")
        )

    def rescore(self, system: str, data: str, *flags: str, command: str = "rescore") -> Run:
        """Rescore a set's first pass with exp/<system>, adapting to its speakers alone."""
        flags += ("--environment=false",) * (command == "rescore")
        out = self.decode_dir(system, data, *flags) + "_online" * (command == "adapt-online")
        directories = "exp/si/graph", f"data/{data}", self.first_pass(data), out
        return self.once(out, command, *flags, *directories)

    def wers(self, system: str, *flags: str) -> list[str]:
        """Return the word error rate on each set, as table cells."""
        return [f"{self.rescore(system, data, *flags).wer:.2f}" for data in self.sets]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
