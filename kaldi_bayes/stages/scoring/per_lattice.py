"""Compute a small result from each lattice of a decode directory, in jobs."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.evaluation.wer import Words
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.io import LATTICE, read_archive, to_bytes, write_file
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, run_jobs
from kaldi_bayes.jobs.receipts import for_job
from kaldi_bayes.settings.jobs import JobOptions

if TYPE_CHECKING:
    from kaldi_bayes.hmm.lattice import SortedLattice

T = TypeVar("T")
Failed = Callable[[str, UtteranceError], None]
Spell = Callable[[Iterable[int]], Words]
Row = tuple[str, Any]  # A key, and a result that JSON can hold.

_BYTES_WORTH_A_JOB = 8 << 20  # Of gzipped lattices. Below this, starting a process costs more.


class LatticeTask(Protocol):
    """The work to do. It is a frozen dataclass, so that it can be sent to a job."""

    def rows(self, archives: Sequence[Path], failed: Failed) -> Iterator[Row]:
        """Yield the result of each lattice, or report it to `failed`."""


def each_lattice(
    archives: Iterable[Path],
    lang: LangDir,
    function: Callable[[str, "SortedLattice", Spell], T],
    failed: Failed,
) -> Iterator[T]:
    """Call `function` with each key, its lattice and a way to turn word-ids into words."""
    from kaldi_bayes.hmm.lattice import SortedLattice  # A stage that only starts jobs skips Numba.

    symbols = lang.words

    def spell(place: str, ids: Iterable[int]) -> Words:
        try:
            return tuple([symbols[word] for word in ids])
        except KeyError as error:
            raise InputError(
                f"{place}: word {error} is not in {lang.words_file}. "
                "Is that the lang or graph directory of this decode?"
            ) from None

    for archive in archives:
        for key, lattice in read_archive(archive, LATTICE):
            place = f"{archive}, key {key}"
            try:
                yield function(key, SortedLattice.of(lattice), partial(spell, place))
            except UtteranceError as error:
                failed(key, error)


def run_on_lattices(
    name: str,
    task: LatticeTask,
    archives: Sequence[Path],
    inputs: Iterable[Path],
    out_dir: Path,
    job_options: JobOptions,
) -> dict[str, Any]:
    """Return the task's results in key order. `inputs` are the other files that it reads."""
    size = sum(path.stat().st_size for path in archives)
    num_jobs = choose_num_jobs(job_options, len(archives), 1 + size // _BYTES_WORTH_A_JOB)
    work = _Work(task, tuple(archives), out_dir / "log" / f".{name}.JOB.json")
    read = [*archives, *inputs]
    counts = run_jobs(
        name, _job, work, num_jobs, out_dir, job_options, inputs=read, outputs=work.output
    )
    check_failures(counts, 1, "lattices")
    results: dict[str, Any] = {}
    for index in range(1, num_jobs + 1):
        for key, result in json.loads(for_job(work.output, index).read_bytes()):
            if key in results:
                raise InputError(f"{archives[0].parent}: there are two lattices for {key}")
            results[key] = result
    return {key: results[key] for key in sorted(results, key=to_bytes)}


@dataclass(frozen=True)
class _Work:
    task: LatticeTask
    archives: tuple[Path, ...]
    output: Path


def _job(work: _Work, job: Job) -> None:
    count = len(work.archives)
    mine = work.archives[count * (job.index - 1) // job.count : count * job.index // job.count]
    rows = []
    for row in work.task.rows(mine, job.failed):
        rows.append(row)
        job.done()
    write_file(for_job(work.output, job.index), json.dumps(rows).encode())
