"""Compute a small result from each lattice of a decode directory, in jobs."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.evaluation.wer import Words
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.io import LATTICE, read_archive, to_bytes, write_file
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, run_jobs
from kaldi_bayes.jobs.receipts import for_job
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.steps import title_of

if TYPE_CHECKING:
    from kaldi_bayes.hmm.lattice import SortedLattice

Spell = Callable[[Iterable[int]], Words]

_BYTES_WORTH_A_JOB = 8 << 20  # Of gzipped lattices. Below this, starting a process costs more.


class LatticeTask(Protocol):
    """The work to do. It is a frozen dataclass, so that it can be sent to a job."""

    @property
    def lang(self) -> LangDir:
        """Spells the lattices' words."""

    def row(self, lattice: "SortedLattice", spell: Spell) -> Any:
        """Return a result that JSON can hold, or raise UtteranceError."""


def each_lattice(
    task: LatticeTask, archives: Iterable[Path], failed: Callable[[str, UtteranceError], None]
) -> Iterator[tuple[str, Any]]:
    """Yield each key with the task's result, or report it to `failed`."""
    from kaldi_bayes.hmm.lattice import SortedLattice  # A stage that only starts jobs skips Numba.

    lang, symbols = task.lang, task.lang.words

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
            try:
                yield (
                    key,
                    task.row(SortedLattice.of(lattice), partial(spell, f"{archive}, key {key}")),
                )
            except UtteranceError as error:
                failed(key, error)


def run_on_lattices(
    name: str,
    task: LatticeTask,
    archives: Sequence[Path],
    out_dir: Path,
    job_options: JobOptions,
    *inputs: Path,
) -> dict[str, Any]:
    """Return the task's results in key order. `inputs` are the other files that it reads."""
    size = sum(path.stat().st_size for path in archives)
    num_jobs = choose_num_jobs(job_options, len(archives), 1 + size // _BYTES_WORTH_A_JOB)
    work = _Work(task, tuple(archives), out_dir / "log" / f".{name}.JOB.json")
    read = [*archives, task.lang.words_file, *inputs]
    counts = run_jobs(
        *(name, _job, work, num_jobs, out_dir, job_options),
        title=title_of(name),
        inputs=read,
        outputs=work.output,
    )
    check_failures(counts, 1, "lattices")
    parts = (json.loads(for_job(work.output, i + 1).read_bytes()) for i in range(num_jobs))
    return by_key(chain.from_iterable(parts), archives[0].parent)


def by_key(rows: Iterable[tuple[str, Any]], source: Path) -> dict[str, Any]:
    """Return a directory's results in key order."""
    results = {}
    for key, result in rows:
        if key in results:
            raise InputError(f"{source}: there are two lattices for {key}")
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
    for row in each_lattice(work.task, mine, job.failed):
        rows.append(row)
        job.done()
    write_file(for_job(work.output, job.index), json.dumps(rows).encode())
