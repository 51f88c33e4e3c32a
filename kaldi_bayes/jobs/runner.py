"""Run the jobs of a step that are not finished yet, and add up their counts."""

import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from kaldi_bayes.errors import InputError
from kaldi_bayes.jobs.claims import claim, whole_run
from kaldi_bayes.jobs.launch import Launch, find_launcher
from kaldi_bayes.jobs.receipts import Inputs, StepState, Task, code_signature, digest
from kaldi_bayes.jobs.specs import encode, name_of
from kaldi_bayes.jobs.splitting import available_cores
from kaldi_bayes.jobs.worker import FAILURES_SHOWN, Job, summary
from kaldi_bayes.settings.jobs import JobOptions

log = logging.getLogger(__name__)

Spec = TypeVar("Spec")


def run_jobs(
    name: str,
    function: Callable[[Spec, Job], object],
    spec: Spec,
    num_jobs: int,
    out_dir: Path,
    job_options: JobOptions,
    *,
    title: str = "",
    total: int | None = None,
    inputs: Iterable[Path] = (),
    outputs: Iterable[str | Path] | str | Path = (),
) -> Counter[str]:
    """Call `function(spec, job)` for jobs 1 to `num_jobs`; return "done", "failed" and tallies.

    Args:
        name: Names the step, and its logs `<out_dir>/log/<name>.JOB.log`.
        function: A function at the top level of a module.
        spec: A frozen dataclass of scalars, paths, tuples, dicts and other such dataclasses.
        title: The work and the unit that is counted, in a user's words. By default it is `name`.
        total: How many items all jobs will count as done or failed, for the progress bar.
        inputs: The files that jobs read. A directory stands for the files directly in it.
        outputs: Patterns of the files that each job must write: a name such as "lat.JOB.gz",
            which is inside `out_dir`, or a whole `Path`. Stale matches are removed. A stage's
            results go into the folder that `replacing` yields, so that earlier ones stay.

    A job that finished earlier is skipped, unless the code, `spec`, `num_jobs`, an input or one
    of its outputs has changed since. A pipe always counts as changed.
    A job's failure raises `JobError`, and an input that changes meanwhile `InputError`.
    """
    if job_options.cmd:
        find_launcher(job_options.cmd)  # Fail before anything is removed.
    patterns = [outputs] if isinstance(outputs, str | Path) else outputs
    paths = [str(out_dir / each if isinstance(each, str) else each) for each in patterns]
    work = (name_of(function), encode(spec), num_jobs, paths)
    read = Inputs(inputs, out_dir)
    task = Task(name, *work, digest([code_signature(), work, read.signatures]))
    state = StepState(out_dir / "log" / f".{name}")
    indices = range(1, num_jobs + 1)

    with whole_run(name):
        claim(out_dir)
        receipts = {index: state.receipt(task, index) for index in indices}
        pending = [index for index in indices if receipts[index] is None]
        if len(pending) < num_jobs:
            log.info("%s: keeping %d jobs from an earlier run.", name, num_jobs - len(pending))
        state.begin(task, pending)
        kept = sum(r.counts["done"] + r.counts["failed"] for r in receipts.values() if r)
        with _unchanging(read, state, pending), _progress_bar(state, name, total, kept) as show:
            launch = Launch(state, task, pending, show)
            if pending and job_options.cmd:
                launch.through(job_options.cmd)
            elif (at_once := min(len(pending), available_cores())) > 1:
                launch.as_processes(at_once)
            else:
                launch.in_this_process(spec)

        counts: Counter[str] = Counter()
        failures: list[str] = []
        for index in indices:
            receipt = receipts[index] or state.receipt(task, index)
            if receipt is None:
                raise launch.failure(index, "ended without finishing its work")
            counts.update(receipt.counts)
            failures += receipt.failures

    for failure in failures[:FAILURES_SHOWN]:
        log.warning("%s", failure)
    log.info("%s: %s Logs: %s", title or name, summary(counts), state.log_pattern(task))
    return counts


def check_failures(counts: Counter[str], max_share: float, what: str) -> None:
    """Raise `InputError` if over `max_share` of `what` (such as "utterances") failed, or all."""
    failed, total = counts["failed"], counts["done"] + counts["failed"]
    if total == 0:
        raise InputError(f"There were no {what} to work on.")
    if failed == total:
        raise InputError(f"All {total} {what} failed. The logs give each cause.")
    if failed / total > max_share:
        raise InputError(
            f"{failed} of {total} {what} failed, which is above the limit of "
            f"{100 * max_share:g}%. The logs give each cause."
        )


@contextmanager
def _unchanging(inputs: Inputs, state: StepState, pending: list[int]) -> Iterator[None]:
    """Disown the work of jobs that may have read some of an old input and some of a new one."""
    try:
        yield
    finally:
        if changed := inputs.changed():
            for index in pending:
                state.file("receipt", index).unlink(missing_ok=True)
    if changed and pending:
        raise InputError(f"{changed} changed while the jobs were reading it. Run this again.")


@contextmanager
def _progress_bar(
    state: StepState, name: str, total: int | None, kept: int
) -> Iterator[Callable[[int, int], None] | None]:
    """Yield a function that takes a job's number and progress, if there is a terminal."""
    watched = state.folder / "watched"  # Jobs report their progress only if this exists.
    if not sys.stderr.isatty():
        watched.unlink(missing_ok=True)
        yield None
        return
    from tqdm import tqdm

    watched.touch()
    progress: dict[int, int] = {}
    with tqdm(desc=name, total=total, initial=kept, leave=False, dynamic_ncols=True) as bar:

        def show(index: int, items: int) -> None:
            bar.update(items - progress.get(index, 0))
            progress[index] = items

        yield show
