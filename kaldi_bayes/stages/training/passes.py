"""Training as a series of passes: jobs sum statistics, and an update gives the next state.

Each state is one file, which records all that it depends on. A rerun goes on from the last that is
still valid, and reads exactly what an unbroken run would have read.
"""

import logging
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.archives import ArchiveIndex, index_job_archives
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, claim, scratch_of
from kaldi_bayes.jobs.receipts import code_signature, digest, signature
from kaldi_bayes.jobs.specs import encode
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.training import BlockOptions
from kaldi_bayes.stages.steps import Steps
from kaldi_bayes.stages.training.data import TrainingBlock, TrainingData, report_left_out

log = logging.getLogger(__name__)

Arrays = dict[str, Floats]

_STATE, _SUMS, _VERSION = "training state", "training sums", 1
_GAUSSIANS = ("log_weights", "means", "inv_vars")


@dataclass(frozen=True)
class Inputs:
    """What one job of a pass works on."""

    system: System  # that training started from
    state: Arrays
    blocks: Iterator[TrainingBlock]
    kept: Mapping[str, Floats]  # a vector for each block, from the last pass that `keeps` them
    keep: Callable[[str, Floats], None]


@dataclass(frozen=True)
class Pass(ABC):
    """One pass over the data. Subclasses are frozen dataclasses, which travel to the jobs."""

    keeps: ClassVar[bool] = False  # whether it leaves a vector for each block to later passes

    blocks: BlockOptions = field(default_factory=BlockOptions, kw_only=True)

    @abstractmethod
    def accumulate(self, inputs: Inputs) -> Arrays:
        """Return one job's statistics, which add to those of the others."""

    @abstractmethod
    def update(self, system: System, state: Arrays, sums: Arrays) -> tuple[Arrays, str]:
        """Return the next state, and a line for the log. The first state is empty."""


def gaussians_in(state: Arrays, start: Gaussians) -> Gaussians:
    """Return the Gaussians that a state holds, or `start` if it has none yet."""
    if "means" not in state:
        return start
    return Gaussians(start.offsets, *(state[name] for name in _GAUSSIANS))


def state_of(gaussians: Gaussians) -> Arrays:
    """Return the state that holds these Gaussians."""
    return {name: getattr(gaussians, name) for name in _GAUSSIANS}


def add_to(total: Arrays, more: Arrays) -> None:
    """Add `more` to `total`, name by name. `total` takes over the arrays that are new to it."""
    for name, values in more.items():
        if name in total:
            total[name] += values
        else:
            total[name] = values


@dataclass(frozen=True)
class _Spec:
    step: Pass
    number: int
    data: TrainingData
    work_dir: Path
    kept: ArchiveIndex | None


def _load_state(work_dir: Path, number: int) -> Arrays:
    return io.load_arrays(work_dir / f"state.{number}", _STATE, _VERSION)[2] if number else {}


def _accumulate(spec: _Spec, job: Job) -> None:
    system, step = spec.data.corpus.system, spec.step
    with ExitStack() as stack:
        blocks = stack.enter_context(spec.data.blocks(step.blocks.block_size, job))
        kept = {} if spec.kept is None else stack.enter_context(spec.kept.open(io.VECTOR))
        path = spec.work_dir / f"blocks{spec.number}.{job.index}"
        writer = stack.enter_context(io.TableWriter.to_file(path, io.VECTOR))

        def keep(key: str, vector: Floats) -> None:
            writer.write(key, vector.astype(np.float32))

        state = _load_state(spec.work_dir, spec.number)
        sums = step.accumulate(Inputs(system, state, blocks, kept, keep))
    io.save_arrays(spec.work_dir / f"sums.{job.index}", _SUMS, _VERSION, {}, sums)


@dataclass(frozen=True)
class Training:
    """One run of a training stage."""

    name: str
    data_dir: DataDir
    lang: LangDir
    exp_dir: Path
    max_failed: float
    jobs: JobOptions

    @classmethod
    def begin(
        cls, name: str, paths: Sequence[Path], max_failed: float, jobs: JobOptions
    ) -> "Training":
        """Check a command's directories, from the data to the output, and claim that."""
        check_separate(paths[-1], *paths[:-1])
        training = cls(name, DataDir(paths[0]), LangDir(paths[1]), paths[-1], max_failed, jobs)
        claim(training.exp_dir)
        return training

    @property
    def work_dir(self) -> Path:
        """Holds all that is unfinished."""
        return self.exp_dir / f".{self.name}"

    def data(self, system: System, denlats: DecodeDir | None = None) -> TrainingData:
        """Find and index the data for a system."""
        self.work_dir.mkdir(parents=True, exist_ok=True)
        data = TrainingData.prepare(self.data_dir, system, denlats, scratch_of(self.exp_dir))
        check_ready(
            data.corpus,
            self.jobs,
            self.max_failed,
            lattices=data.lattices,
            alignments=data.alignments,
        )
        return data

    def run(self, data: TrainingData, passes: Sequence[Pass]) -> Arrays:
        """Run the passes that are not finished, and return the last state."""
        system, work_dir = data.corpus.system, self.work_dir
        num_jobs = choose_num_jobs(self.jobs, len(self.data_dir.spk2utt))
        inputs = [*data.corpus.inputs, *system.inputs]
        marks = [digest([code_signature(), encode(data), [signature(path) for path in inputs]])]
        for step in passes:
            marks.append(digest([marks[-1], encode(step)]))
        first = self._finished(marks)
        for number in range(first + 1, len(marks)):
            (work_dir / f"state.{number}").unlink(missing_ok=True)
        for number, step in list(enumerate(passes))[first:]:
            kept = None
            if keepers := [n for n in range(number) if passes[n].keeps]:
                pattern = f"blocks{keepers[-1]}.JOB"
                kept = index_job_archives(work_dir, pattern, io.VECTOR, work_dir)
            counts = Steps(
                self.exp_dir, self.jobs, num_jobs, (*inputs, work_dir / f"state.{number}")
            ).run(
                *(f"{self.name}.{number}", _accumulate, _Spec(step, number, data, work_dir, kept)),
                [work_dir / "sums.JOB", work_dir / f"blocks{number}.JOB"],
                len(self.data_dir.utterances),
            )
            check_failures(counts, self.max_failed, "utterances")
            if number == first:
                report_left_out(counts)
            sums: Arrays = {}
            for index in range(1, num_jobs + 1):
                add_to(sums, io.load_arrays(work_dir / f"sums.{index}", _SUMS, _VERSION)[2])
            state, message = step.update(system, _load_state(work_dir, number), sums)
            del sums
            meta = {"mark": marks[number + 1]}
            io.save_arrays(work_dir / f"state.{number + 1}", _STATE, _VERSION, meta, state)
            io.write_file(self.exp_dir / "log" / f"update.{number}.log", f"{message}\n".encode())
            log.info("Pass %d: %s", number, message)
        return _load_state(work_dir, len(passes))

    def _finished(self, marks: Sequence[str]) -> int:
        """Return the number of passes that need not run: `--stage`, or else those still valid."""
        if (stage := min(self.jobs.stage, len(marks) - 1)) > 0:
            if not (self.work_dir / f"state.{stage}").exists():
                raise InputError(
                    f"--stage={self.jobs.stage} needs an unfinished run in {self.exp_dir} that got "
                    f"through pass {stage - 1}. Leave --stage out."
                )
            return stage
        for number in range(len(marks) - 1, 0, -1):
            path = self.work_dir / f"state.{number}"
            if path.exists() and io.load_arrays(path, _STATE, _VERSION)[1]["mark"] == marks[number]:
                log.info("Keeping %d passes from an earlier run.", number)
                return number
        return 0

    def clean_up(self) -> None:
        """Remove what was unfinished, once the output is whole."""
        shutil.rmtree(self.work_dir)
