"""One job: call the step's function, keep the counts, and leave a receipt or an error."""

import logging
import numbers
import re
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from kaldi_bayes.errors import InputError, describe
from kaldi_bayes.jobs.receipts import StepState, Task
from kaldi_bayes.jobs.specs import decode, resolve
from kaldi_bayes.process import logging_to, relay_notices
from kaldi_bayes.stopping import Stopped, status_after, stop_comes_first, unwind_on_signals
from kaldi_bayes.system import prepare_streams, signal_thread

log = logging.getLogger(__name__)

FAILURES_SHOWN = 3
_SECONDS_BETWEEN_REPORTS = 0.2
_SECONDS_BETWEEN_TOKEN_CHECKS = 1.0


class JobError(InputError):
    """A job ended without finishing. The message gives the cause and the log."""


class Job:
    """A job's place among `count` jobs (`index` starts at 1), and its running counts.

    `work` is a digest of all that its results depend on. A job adds to `extra_outputs` the files
    that it writes and that the step's patterns cannot name.
    """

    def __init__(
        self, index: int, count: int, report: Callable[[int], None] | None = None, work: str = ""
    ) -> None:
        self.work = work
        self.index = index
        self.count = count
        self.counts: Counter[str] = Counter(done=0, failed=0)
        self.failures: list[str] = []
        self.extra_outputs: list[Path] = []
        self._report = report
        self._next_report, self._shown = 0.0, 0

    def done(self, n: int = 1) -> None:
        """Count `n` more items as done."""
        self._advance("done", n)

    def failed(self, key: str, cause: object) -> None:
        """Count an item as failed, and warn of it. The job goes on."""
        named = re.search(rf"(?<![\w-]){re.escape(key)}(?![\w-])", str(cause))
        message = str(cause) if named else f"{key}: {cause}"
        log.warning("%s", message)
        if len(self.failures) < FAILURES_SHOWN:
            self.failures.append(message)
        self._advance("failed", 1)

    def tally(self, name: str, amount: float = 1) -> None:
        """Add to a sum of the caller's own, which `run_jobs` returns over all jobs."""
        plain: Any = int(amount) if isinstance(amount, numbers.Integral) else float(amount)
        self.counts[name] += plain

    def note(self, kind: str, key: str) -> None:
        """Put an item on a list of the caller's own, which `noted` returns over all jobs."""
        self.counts[f"{kind} {key}"] = 1

    def log_tallies(self) -> None:
        """Log each of those sums."""
        for name, amount in sorted(self.counts.items()):
            if name not in ("done", "failed"):
                log.info("%s: %s", name, amount)

    def _advance(self, name: str, amount: int) -> None:
        self.tally(name, amount)
        self.show_progress(self.counts["done"] + self.counts["failed"])

    def show_progress(self, items: int) -> None:
        """Move the progress bar. A job that counts its items only at the end may call this."""
        self._shown = max(self._shown, items)
        if self._report and (now := time.monotonic()) >= self._next_report:
            self._next_report = now + _SECONDS_BETWEEN_REPORTS
            self._report(self._shown)


def noted(counts: Counter[str], kind: str) -> list[str]:
    """Return the items that `Job.note` put on one list."""
    return sorted(name[len(kind) + 1 :] for name in counts if name.startswith(f"{kind} "))


def summary(counts: Counter[str]) -> str:
    """Return the line with which a log ends."""
    return f"Done {counts['done']}, failed {counts['failed']}."


def perform(
    state: StepState, task: Task, job: Job, handler: logging.Handler, spec: object = None
) -> None:
    """Run a job, logging to `handler`. An error is logged, recorded for the parent and raised."""
    with logging_to(handler, f"kaldi-bayes {task.name}.{job.index}"):
        try:
            with stop_comes_first():
                resolve(task.function)(decode(task.spec) if spec is None else spec, job)
            for path in task.outputs_of(job.index):
                if not path.exists():
                    raise InputError(f"{path} was not written")
            state.finish(task, job.index, job.extra_outputs, dict(job.counts), job.failures)
        except Exception as error:
            expected = isinstance(error, InputError | OSError | MemoryError)
            cause = describe(error) if expected else f"{type(error).__name__}: {describe(error)}"
            log.error("%s", cause, exc_info=not expected)
            state.record_error(job.index, cause)
            raise
        job.log_tallies()
        log.info("%s", summary(job.counts))


def main(words: Sequence[str]) -> int:
    """Be a job's process. The words are the state directory, the job's number and a token.

    The token names a file that exists while the parent wants the job. Without one, as when a
    user repeats a job by hand, the job just runs.
    """
    state, index = StepState(Path(words[0])), int(words[1])
    task = state.task()
    prepare_streams()
    relay_notices(state.post_notice)

    def report(items: int) -> None:
        with suppress(OSError):
            state.file("progress", index).write_text(str(items))

    try:
        unwind_on_signals()
        for token in words[2:]:
            if not (state.folder / token).exists():
                raise Stopped(signal.SIGTERM)
            threading.Thread(target=_stop_without, args=[state.folder / token], daemon=True).start()
        if state.receipt(task, index) is None:
            watched = (state.folder / "watched").exists()
            job = Job(index, task.num_jobs, report if watched else None, task.fingerprint)
            perform(state, task, job, logging.StreamHandler())
    except KeyboardInterrupt as stop:
        with logging_to(logging.StreamHandler(), f"kaldi-bayes {task.name}.{index}"):
            log.error("Stopped before the end.")
        return status_after(stop)
    except Exception as error:
        if not (state.error(index) or isinstance(error, InputError | OSError)):
            raise
        return 1
    return 0


def _stop_without(token: Path) -> None:
    """End this job when its parent has gone: on a cluster, no signal from the parent reaches it."""
    while token.exists():
        time.sleep(_SECONDS_BETWEEN_TOKEN_CHECKS)
    signal_thread(threading.main_thread().ident or 0, signal.SIGTERM)
