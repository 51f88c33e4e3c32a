"""Start a step's pending jobs: in this process, as local processes, or through Kaldi's `$cmd`."""

import logging
import os
import re
import secrets
import shutil
import subprocess
import tempfile
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError, describe, ending
from kaldi_bayes.io import write_file
from kaldi_bayes.jobs.group import ProcessGroup
from kaldi_bayes.jobs.inheritance import worker_command, worker_script
from kaldi_bayes.jobs.receipts import StepState, Task, for_job
from kaldi_bayes.jobs.worker import Job, JobError, perform
from kaldi_bayes.process import notify

_POLL_SECONDS = 0.02
_LAUNCHERS_LAST_LINE = re.compile(
    rb"# (Ended \(code|Finished at .* with status) (?P<status>\d+)(; signal (?P<signal>\d+))?"
)


@dataclass(frozen=True)
class Launch:
    """The pending jobs of a step. `show(index, items)`, if given, hears of their progress."""

    state: StepState
    task: Task
    pending: Sequence[int]
    show: Callable[[int, int], None] | None

    def in_this_process(self, spec: object) -> None:
        """Run the jobs one after another. They get `spec` itself, with all that it has read."""
        for index in self.pending:

            def report(items: int, index: int = index) -> None:
                if self.show:
                    self.show(index, items)

            handler = logging.FileHandler(self._log(index), "w", "utf-8", errors="surrogateescape")
            try:
                job = Job(index, self.task.num_jobs, report, self.task.fingerprint)
                perform(self.state, self.task, job, handler, spec)
            except Exception as error:
                raise self.failure(index, describe(error)) from error

    def as_processes(self, at_once: int) -> None:
        """Run the jobs as local processes. The first failure ends them all."""
        waiting = deque(self.pending)
        running: dict[int, subprocess.Popen[bytes]] = {}
        with ProcessGroup() as group:
            while waiting or running:
                while waiting and len(running) < at_once:
                    index = waiting.popleft()
                    with self._log(index).open("wb") as log:
                        words = [*worker_command(self.state.folder), str(index)]
                        running[index] = group.start(words, stdout=log, stderr=log)
                self._wait_a_moment()
                for index, child in list(running.items()):
                    if status := child.poll():
                        raise self.failure(index, f"The job {ending(status)}")
                    if status == 0:
                        del running[index]

    def through(self, cmd: str) -> None:
        """Run the jobs by `$cmd JOB=first:last <dir>/log/<name>.JOB.log ...`."""
        launcher = find_launcher(cmd)
        token = self.state.folder / f"run-{secrets.token_hex(4)}"
        script = self.state.folder / "job.sh"
        write_file(script, os.fsencode(worker_script(self.state.folder)))

        out_dir = plain = self.state.folder.parents[1]
        if not is_plain(out_dir):
            home = "." if os.access(".", os.W_OK) else tempfile.gettempdir()
            plain = Path(home, f".kaldi-bayes-{token.name}")
        words: list[str | Path] = [
            *launcher,
            f"JOB={self.pending[0]}:{self.pending[-1]}",
            plain / self.state.log_pattern(self.task).relative_to(out_dir),
            *("sh", plain / script.relative_to(out_dir), "JOB", token.name),
        ]

        # Finished jobs inside the range end at once, but the launcher empties their logs.
        finished = set(range(self.pending[0], self.pending[-1])).difference(self.pending)
        logs = {log: log.read_bytes() for log in map(self._log, finished) if log.exists()}
        try:
            with ProcessGroup([token] if plain == out_dir else [token, plain]) as group:
                token.touch()
                if plain != out_dir:
                    plain.symlink_to(out_dir.resolve())
                child = group.start(words, stdout=2, env=os.environ | {"PATH": _launcher_path()})
                while child.poll() is None:
                    self._wait_a_moment()
        finally:
            with suppress(OSError):  # It must not hide why a job failed.
                for log, content in logs.items():
                    log.write_bytes(content)
        if child.returncode:
            unfinished = [i for i in self.pending if not self.state.file("receipt", i).exists()]
            killed = {i: how for i in unfinished if (how := _killing_in(self._log(i)))}
            index = [*filter(self.state.error, unfinished), *killed, *unfinished, *self.pending][0]
            raise self.failure(index, killed.get(index, f"{cmd} {ending(child.returncode)}"))

    def failure(self, index: int, fallback: str) -> JobError:
        """Return the error for a job: in its own words if it left any, or else `fallback`."""
        cause, log = self.state.error(index), self._log(index)
        where = f"see {log}" if log.exists() else f"it never wrote {log}"
        return JobError(f"{cause or fallback} (job {index} of {self.task.num_jobs}; {where})")

    def _log(self, index: int) -> Path:
        return for_job(self.state.log_pattern(self.task), index)

    def _wait_a_moment(self) -> None:
        time.sleep(_POLL_SECONDS if self.show is None else 5 * _POLL_SECONDS)
        for notice in self.state.notices():
            notify(*notice)
        if self.show is None:
            return
        for index in self.pending:
            with suppress(OSError, ValueError):  # Not written yet, or being written.
                self.show(index, int(self.state.file("progress", index).read_text()))


def is_plain(path: Path) -> bool:
    """Say whether a path survives Kaldi's scripts, which quote nothing and replace every JOB."""
    return bool(re.fullmatch(r"[\w./][\w./+,@-]*", str(path))) and "JOB" not in str(path)


def _launcher_path() -> str:
    """Return PATH with the recipe's `utils/`, as `path.sh` has it. One launcher may run another."""
    utils = (os.path.abspath(name) for name in ("utils", "utils/parallel") if os.path.isdir(name))
    return os.pathsep.join([*os.get_exec_path(), *utils])


def find_launcher(cmd: str) -> list[str]:
    """Split `--cmd` as Kaldi's scripts split `$cmd`: at white space, with any quotes kept."""
    program, *arguments = re.findall(r"[^ \t\n]+", cmd)
    if not (found := shutil.which(program, path=_launcher_path())):
        raise InputError(
            f"--cmd: cannot find {program} on PATH or in utils/. "
            "Run `. ./path.sh`, or leave --cmd out to use local processes."
        )
    return [found, *arguments]


def _killing_in(log: Path) -> str:
    """Say which signal ended a job, if the last lines that Kaldi's launcher logged tell of one."""
    with suppress(OSError):
        if match := _LAUNCHERS_LAST_LINE.search(log.read_bytes()[-1000:]):
            status = -int(match["signal"]) if match["signal"] else int(match["status"])
            return "" if 0 <= status <= 128 else f"The job {ending(status)}"
    return ""
