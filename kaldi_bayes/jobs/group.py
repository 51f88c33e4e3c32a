"""Child processes that never outlive their parent."""

import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep
from typing import Any

_GRACE_SECONDS = 3

# The guard leads the group and waits on a pipe from the parent. The pipe closes even if the
# parent dies of SIGKILL, when none of the parent's own code can run.
_GUARD = (
    "trap '' TERM HUP; echo; read -r _; "
    f'rm -f -- "$@"; kill -s TERM 0; sleep {_GRACE_SECONDS}; kill -s KILL 0'
)


class ProcessGroup:
    """A context whose processes, and theirs in turn, end when it does or when this process dies.

    The `temporary` files are removed at the same moment.
    """

    def __init__(self, temporary: Sequence[Path] = ()) -> None:
        self._temporary = temporary
        self._children: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> "ProcessGroup":
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, "kaldi-bayes-guard", *self._temporary],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            preexec_fn=os.setpgrp,
        )
        assert self._guard.stdout is not None
        self._guard.stdout.readline()  # From here on, it survives the group's SIGTERM.
        return self

    def start(self, words: Sequence[str | Path], **settings: Any) -> "subprocess.Popen[bytes]":
        """Start a process in the group, with `subprocess.Popen`'s other settings."""
        leader = self._guard.pid
        child = subprocess.Popen(
            words, stdin=subprocess.DEVNULL, preexec_fn=lambda: os.setpgid(0, leader), **settings
        )
        self._children.append(child)
        return child

    def __exit__(self, *exception: object) -> None:
        try:
            for path in self._temporary:
                path.unlink(missing_ok=True)
            if self._running():
                self._signal(signal.SIGTERM)
                # A launcher dies at once, but its jobs need a moment to remove unfinished files.
                sleep(0.3)
                deadline = monotonic() + _GRACE_SECONDS
                while self._running() and monotonic() < deadline:
                    sleep(0.02)
        finally:
            self._signal(signal.SIGKILL)
            for child in self._children:
                child.wait()
            self._guard.communicate()

    def _running(self) -> bool:
        return any(child.poll() is None for child in self._children)

    def _signal(self, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._guard.pid, number)
