"""Child processes that never outlive their parent."""

import subprocess
from collections.abc import Sequence
from pathlib import Path
from time import monotonic, sleep
from typing import Any

from kaldi_bayes.stopping import uninterrupted
from kaldi_bayes.system import GRACE_SECONDS, Guard


class ProcessGroup:
    """A context whose processes, and theirs in turn, end when it does or when this process dies.

    The `temporary` files are removed at the same moment.
    """

    def __init__(self, temporary: Sequence[Path] = ()) -> None:
        self._temporary = temporary
        self._children: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> "ProcessGroup":
        self._guard = Guard(self._temporary)
        return self

    def start(self, words: Sequence[str | Path], **settings: Any) -> "subprocess.Popen[bytes]":
        """Start a process in the group, with `subprocess.Popen`'s other settings."""
        with uninterrupted():  # A process that is half started would be left outside the group.
            child = self._guard.start(words, stdin=subprocess.DEVNULL, **settings)
            self._children.append(child)
        return child

    def __exit__(self, *exception: object) -> None:
        try:
            for path in self._temporary:
                path.unlink(missing_ok=True)
            if self._running():
                self._guard.ask_to_end()
                # A launcher dies at once, but its jobs need a moment to remove unfinished files.
                sleep(0.3)
                deadline = monotonic() + GRACE_SECONDS
                while self._running() and monotonic() < deadline:
                    sleep(0.02)
        finally:
            self._guard.close()
            for child in self._children:
                child.wait()

    def _running(self) -> bool:
        return any(child.poll() is None for child in self._children)
