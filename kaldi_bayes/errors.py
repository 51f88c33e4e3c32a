"""The errors that users are meant to see."""

import errno
import os
import signal
from collections.abc import Sequence
from pathlib import Path

from kaldi_bayes.system import OPEN_FILES_CAN_GO, join_words

_SIGNAL_CAUSES = {
    "SIGKILL": ", perhaps for lack of memory",
    "SIGXFSZ": ", because a file reached the limit that `ulimit -f` sets",
    "SIGXCPU": ", because it used up the time that `ulimit -t` allows",
}
_SYSTEM_CAUSES = {
    errno.EFBIG: " for the file-size limit (`ulimit -f`), or for this file system",
    errno.EMFILE: " for the limit that `ulimit -n` sets",
}


class InputError(Exception):
    """A file, option or array cannot be used. The message names it and gives the cause."""


class UtteranceError(InputError):
    """One utterance cannot be used, though the others may be."""


def some_of(names: Sequence[str]) -> str:
    """Return the first few names, for a message."""
    return " ".join(names[:5]) + " ..." * (len(names) > 5)


def command(*words: object) -> str:
    """Return a command line that a user can paste, for a message."""
    return join_words([str(word) for word in words])


def describe(error: BaseException) -> str:
    """Return an error as one line for a user."""
    text = str(error)
    if isinstance(error, FileNotFoundError) and isinstance(error.filename, str | Path):
        text = absence(Path(error.filename))
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: " * bool(error.filename) + system_cause(error)
    elif isinstance(error, MemoryError):
        text = f"Out of memory. {text}".rstrip()
    return " ".join(text.splitlines()) or type(error).__name__


def system_cause(error: OSError) -> str:
    """Return the system's words for an error, and any limit that lies behind it."""
    if isinstance(error, PermissionError) and not OPEN_FILES_CAN_GO:
        return f"{error.strerror or error}. If another program has the file open, close it there"
    return f"{error.strerror or error}{_SYSTEM_CAUSES.get(error.errno or 0, '')}"


def absence(path: Path, kind: str = "file") -> str:
    """Say that a file or directory is not there, or name the first missing directory above it."""
    while not os.path.isdir(path.parent) and path != path.parent:
        path, kind = path.parent, "directory"
    if os.path.islink(path) and not os.path.exists(path):
        return f"{path}: no such {kind}: it is a link to {os.readlink(path)}, which does not exist"
    if os.path.exists(path) and kind == "directory":
        return f"{path} is a file, and not a directory"
    return f"{path}: no such {kind}"


def ending(status: int) -> str:
    """Say how a process ended, in words that can follow its name.

    A shell that stands between us and a program reports signal n as the status 128 + n.
    Windows reports a crash as a large status, which is known by its hexadecimal form.
    """
    try:
        sign = signal.Signals(-status if status < 0 else status - 128)
    except ValueError:
        return f"ended with status {hex(status) if status >> 16 > 0 else status}"
    killed = f"killed by signal {sign.value} ({sign.name}){_SIGNAL_CAUSES.get(sign.name, '')}"
    return f"was {killed}" if status < 0 else f"ended with status {status}: it was {killed}"
