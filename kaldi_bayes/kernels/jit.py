"""The decorators that compile kernels, and the place where the compiled code is kept.

Numba's own cache misses a change to a callee in another file and fails in a read-only install.
Ours is a directory named after a digest of the sources that a module depends on, in the first
place that can be written. With no such place, each process compiles for itself.

Jobs that start together take turns at each kernel: one compiles it and the rest load it. Otherwise
all would pay, and two that compiled for different types could save under the same file name.
"""

import fcntl
import functools
import hashlib
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_PATIENCE = 120.0  # Seconds to wait for another process, which may have been suspended.


def _cache_roots() -> list[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [Path(chosen)] if chosen else []
    return [*roots, Path(__file__).parent / "__pycache__", Path(home) / "kaldi-bayes"]


def _private_temporary_root() -> Path:
    """Return a directory that no other user can write to, since Numba runs what it finds there."""
    root = Path(tempfile.gettempdir()) / f"kaldi-bayes-{os.getuid()}"
    root.mkdir(mode=0o700, exist_ok=True)
    status = root.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(root)
    return root


def _sources(module: str) -> dict[str, bytes]:
    """Return the source of a module here, and of all here that it imports."""
    sources = {module: Path(__file__).with_name(f"{module}.py").read_bytes()}
    for name in re.findall(rb"^from kaldi_bayes\.kernels\.(\w+) ", sources[module], re.MULTILINE):
        sources |= _sources(name.decode())
    return sources


@functools.cache
def cache_directory(module: str) -> Path | None:
    """Return the directory for a module's compiled kernels, or None if nowhere can be written."""
    name = f"{module}-{hashlib.sha256(b''.join(_sources(module).values())).hexdigest()[:16]}"
    for root in [*_cache_roots(), None]:
        try:
            directory = (root or _private_temporary_root()) / name
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
        except OSError:
            continue
        return directory
    return None


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Hold a lock on `path`, if one can be had. Some shared file systems have none."""
    with ExitStack() as stack:
        deadline = time.monotonic() + _PATIENCE
        with suppress(OSError):
            lock = stack.enter_context(path.open("ab"))
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.02)
        yield


def kernel(function: F) -> F:
    """Compile `function` at its first call, and keep the result on disk."""
    directory = cache_directory(function.__module__.rpartition(".")[2])
    config: Any = numba.config
    previous = config.CACHE_DIR
    config.CACHE_DIR = str(directory)  # Numba reads this once, as it wraps the function.
    try:
        compiled: Any = numba.njit(cache=directory is not None, error_model="numpy")(function)
    finally:
        config.CACHE_DIR = previous
    if directory is not None and not config.DISABLE_JIT:
        compiled.compile = _turn(directory / f"{function.__name__}.lock")(compiled.compile)
    return cast(F, compiled)


def inline(function: F) -> F:
    """Mark a helper that only kernels call, and that becomes part of its caller."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(forceinline=True, error_model="numpy", **options)(function))
