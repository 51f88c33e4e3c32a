"""One run at a time in an output directory, and scratch folders that a killed run cannot leak.

A lock is a file that the system has locked, and releases however the process ends.
"""

import os
import secrets
import shutil
import socket
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_bayes import system
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.outputs import writing

LOCK, DRAFT, _SCRATCH = ".lock", ".new", ".scratch"
_TEMPORARY = ".kaldi-bayes-scratch-"
_IN_USE = ".in-use"  # The lock of a temporary folder, which another command may yet claim.
_TOKEN = "KALDI_BAYES_RUN"


@dataclass
class _Run:
    name: str
    ending: ExitStack
    token: str = field(default_factory=lambda: os.environ.get(_TOKEN) or secrets.token_hex(8))
    claimed: set[Path] = field(default_factory=set)


_current: ContextVar[_Run | None] = ContextVar("run", default=None)


@contextmanager
def whole_run(name: str) -> Iterator[None]:
    """Hold every `claim` until the block ends. Inside another such block, this does nothing.

    The command line opens one for each command, and a Python call that runs a stage does so too.
    """
    with ExitStack() as ending:
        if _current.get() is None:
            ending.callback(_current.reset, _current.set(_Run(name, ending)))
        yield


def claim(directory: Path) -> None:
    """Make a directory this run's alone, or raise `InputError`. Call it before the first write.

    The directory is made if need be, and goes again if the run leaves it empty. The unfinished
    files of a run that was killed there are removed.
    """
    if (run := _current.get()) is None:
        with whole_run("a Python program"):
            return claim(directory)
    real = directory.resolve()
    with writing(directory):
        for folder in reversed([each for each in (real, *real.parents) if not each.exists()]):
            folder.mkdir(exist_ok=True)
            run.ending.callback(_remove_if_empty, folder)
        if real in run.claimed:
            return
        if run.claimed.isdisjoint(real.parents) and not _lock_for(run, directory):
            return
    run.claimed.add(real)
    _tidy(real)
    run.ending.callback(_tidy, real)


def scratch_of(directory: Path) -> Path:
    """Claim a directory, and return a folder in it that lasts as long as the run.

    Jobs can reach it, and its path is the same in every run.
    """
    claim(directory)
    (directory / _SCRATCH).mkdir(exist_ok=True)
    return directory / _SCRATCH


def environment_of_run() -> dict[str, str]:
    """Return the environment for a script that may run our commands on this run's directories."""
    run = _current.get()
    return {**os.environ, **({_TOKEN: run.token} if run else {})}


@contextmanager
def temporary_folder(parent: Path | None = None) -> Iterator[Path]:
    """Yield a new folder in a directory that others share, by default `$TMPDIR`.

    If the process is killed, the next call there on the same machine removes the folder.
    """
    parent = Path(tempfile.gettempdir()) if parent is None else parent
    prefix = f"{_TEMPORARY}{zlib.crc32(socket.gethostname().encode()):08x}-"
    _remove_abandoned(parent, prefix)
    with ExitStack() as stack:
        with writing(parent):
            while True:  # Another process may take a folder for abandoned before it is locked.
                folder = parent / Path(tempfile.mkdtemp(prefix=prefix, dir=parent)).name
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
                with suppress(BlockingIOError, FileNotFoundError):
                    stack.enter_context(_locked(folder / _IN_USE))
                    break
        yield folder


def _lock_for(run: _Run, directory: Path) -> bool:
    """Take a directory's lock, and return True, unless the run that started this one has it."""
    path = directory.absolute() / LOCK
    try:
        descriptor = run.ending.enter_context(_locked(path))
    except BlockingIOError:
        token = holder = ""
        with suppress(OSError):
            token, _, holder = path.read_text("utf-8", "replace").partition(" ")
        if token == run.token:
            return False
        raise InputError(
            f"Another run {holder and f'of {holder} '}is writing to {directory}. "
            "Wait for it to end, or name another directory."
        ) from None
    with suppress(OSError):  # On a full disk, the lock holds all the same.
        os.ftruncate(descriptor, 0)
        holder = f"{run.name} (process {os.getpid()} on {socket.gethostname()})"
        os.write(descriptor, f"{run.token} {holder}".encode())
    return True


@contextmanager
def _locked(path: Path, *, surely: bool = False) -> Iterator[int]:
    """Make and lock a file, or raise `BlockingIOError`. It is removed on the way out.

    Some shared file systems have no locks. That is an `OSError` only with `surely`.
    """
    with ExitStack() as stack:
        while True:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            try:
                system.lock(descriptor)
            except OSError as error:
                if surely or isinstance(error, BlockingIOError):
                    raise
                break
            with suppress(FileNotFoundError):  # Its last holder may have removed it meanwhile.
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    break
        try:
            yield descriptor
        finally:
            if not system.OPEN_FILES_CAN_GO:  # Then it stays if its next holder has it open.
                stack.close()
            with suppress(FileNotFoundError, PermissionError):
                path.unlink()


def _remove_abandoned(parent: Path, prefix: str) -> None:
    for folder in parent.glob(f"{prefix}*"):
        with suppress(OSError):
            if not folder.is_symlink():
                with _locked(folder / _IN_USE, surely=True):
                    shutil.rmtree(folder, ignore_errors=True)
                _remove_if_empty(folder)


def _tidy(directory: Path) -> None:
    for name in (DRAFT, _SCRATCH):
        shutil.rmtree(directory / name, ignore_errors=True)
    _remove_abandoned(directory, _TEMPORARY)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
