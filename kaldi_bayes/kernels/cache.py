"""Keep compiled kernels on disk. Whatever goes wrong there only costs a compilation.

Numba's own cache misses a change to a callee in another file, fails in a read-only install, and
runs damaged code. Ours is a directory named after the processor and a digest of all that the code
depends on, in the first place that can be written. With no such place, each process compiles for
itself.

Jobs that start together take turns at each kernel: one compiles it and the rest load it.
"""

import functools
import hashlib
import os
import pickle
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, registry, serialize

from kaldi_bayes.errors import system_cause
from kaldi_bayes.process import notify
from kaldi_bayes.system import lock, private_folder

_PATIENCE = 120.0  # Seconds to wait for another process, which may have been suspended.
COMPILING = "Compiling kernels, which takes up to a minute. Later runs load them."
_NOT_KEPT = "Set NUMBA_CACHE_DIR to a directory that can be written, or every run compiles them."


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute()
    yield Path(__file__).parent / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():  # A user with no home keeps the tilde.
        yield home / "kaldi-bayes"
    with suppress(OSError):
        # No other user may write here, since what is found here is run.
        if private := private_folder("kaldi-bayes"):
            yield private


def sources(module: str) -> dict[str, bytes]:
    """Return the source of a module here, and of all here that it imports."""
    found = {module: Path(__file__).with_name(f"{module}.py").read_bytes()}
    for name in re.findall(rb"^from kaldi_bayes\.kernels\.(\w+) ", found[module], re.MULTILINE):
        found |= sources(name.decode())
    return found


@functools.cache
def _directory(module: str) -> Path | None:
    """Return the directory for a module's compiled kernels, or None if nowhere can be written."""
    config: Any = numba.config
    system, processor, features = registry.cpu_target.target_context.codegen().magic_tuple()
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    build = system, features, versions, int(config.OPT), config.BOUNDSCHECK, sources(module)
    name = f"{module}-{processor}-{hashlib.sha256(repr(build).encode()).hexdigest()[:16]}"
    for root in _roots():
        with suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            # Where Windows forbids writing, `tempfile` would go on trying other names.
            (probe := root / name / os.urandom(8).hex()).touch()
            probe.unlink()
            return root / name
    return None


class KernelCache(caching.NullCache):
    """The compiled forms of one kernel, one for each signature. Numba's dispatcher calls it."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the stored code if it is whole, or else None, at which Numba compiles."""
        target_context.refresh()
        with suppress(Exception):  # A damaged pickle can raise anything.
            checksum, payload = self._files().load(str(sig))
            if checksum == _checksum(sig, payload):
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        notify(COMPILING)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store compiled code, if that can be done."""
        if cres.library.has_dynamic_globals:  # It holds addresses in this process.
            return
        payload = serialize.dumps(cres._reduce())
        entry = str(sig), (_checksum(sig, payload), payload)
        try:
            files = self._files()
            try:
                files.save(*entry)
            except Exception:  # The index may be damaged, so start a new one.
                files.flush()
                files.save(*entry)
        except OSError as error:
            cause = system_cause(error)
            notify(f"Compiled kernels cannot be kept: {cause}. {_NOT_KEPT}", "WARNING")

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Hold this kernel's lock, if one can be had. Some shared file systems have none."""
        with ExitStack() as stack:
            deadline = time.monotonic() + _PATIENCE
            with suppress(OSError):
                file = stack.enter_context((self._folder() / f"{self._name}.lock").open("ab"))
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        lock(file.fileno())
                        break
                    time.sleep(0.02)
            yield

    def _folder(self) -> Path:
        if (directory := _directory(self._module)) is None:
            raise OSError("there is nowhere to write")
        directory.mkdir(parents=True, exist_ok=True)  # Someone may have cleared the cache.
        return directory

    def _files(self) -> Any:
        folder = self._folder()
        return caching.IndexDataCacheFile(str(folder), self._name, folder.name)


def _checksum(signature: object, payload: bytes) -> bytes:
    """Cover the signature too: without locks, two jobs can save different ones under one name."""
    return hashlib.sha256(str(signature).encode() + payload).digest()
