"""What a step keeps on disk, so that jobs know their work and a rerun knows what is finished."""

import glob
import hashlib
import json
import os
import re
import secrets
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

from kaldi_bayes.errors import InputError
from kaldi_bayes.io import write_file
from kaldi_bayes.io.scripts import PIPE
from kaldi_bayes.jobs.drafts import earlier_copies, keep, link
from kaldi_bayes.system import pread

FORMAT_VERSION = 2
_LARGEST_HASHED = 32 << 20  # Bytes. A larger file is known by its size, time and two ends.
_END = 1 << 20


def signature(path: Path) -> str:
    """Return a text that changes when a file, or a file directly inside a directory, does.

    What a pipe or a device will give cannot be known, so its text is new each time.
    """
    if path == PIPE or (path.exists() and not (path.is_file() or path.is_dir())):
        return secrets.token_hex(16)
    if path.is_dir():
        files = sorted(file for file in path.iterdir() if file.is_file())
        return digest([(file.name, signature(file)) for file in files])
    if not path.is_file():
        return "absent"
    status = path.stat()
    if status.st_size > _LARGEST_HASHED:
        with path.open("rb") as file:
            ends = [pread(file.fileno(), _END, at) for at in (0, status.st_size - _END)]
        return f"{status.st_size} bytes at {status.st_mtime_ns}: {zlib.crc32(b''.join(ends))}"
    return hashlib.sha256(path.read_bytes()).hexdigest()


class Inputs:
    """The files that a step reads, as they were when it began."""

    def __init__(self, paths: Iterable[Path], out_dir: Path) -> None:
        self._out_dir = out_dir
        self._stamps = {path: _stamp(path) for path in sorted(set(paths))}
        self._signatures = {path: self._signature(path) for path in self._stamps}

    @property
    def signatures(self) -> list[tuple[str, str]]:
        """Each file's name and signature."""
        return [(str(path), text) for path, text in self._signatures.items()]

    def changed(self) -> Path | None:
        """Return a file that is no longer as it was, if there is one."""
        for path, stamp in self._stamps.items():
            if stamp and stamp != _stamp(path) and self._signatures[path] != self._signature(path):
                return path
        return None

    def _signature(self, path: Path) -> str:
        """A large file also has the time of its last change of any kind, which no one can set.

        A link to a file is such a change, and we link to those in the output directory.
        """
        stamp, is_ours = _stamp(path), path.is_relative_to(self._out_dir)
        is_large = stamp is not None and stamp[0] > _LARGEST_HASHED and not is_ours
        return signature(path) + f" {stamp}" * is_large


def _stamp(path: Path) -> tuple[int, int, int] | None:
    """Return a file's size and times. Windows gives the time of its creation as `st_ctime`."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_size, status.st_ctime_ns, status.st_mtime_ns


def digest(data: object) -> str:
    """Return a hash of JSON data."""
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()


@cache
def code_signature() -> str:
    """Identify this package's code: another version's results are stale too."""
    return digest([signature(file) for file in sorted(Path(__file__).parents[1].rglob("*.py"))])


def for_job(pattern: Path, index: int) -> Path:
    """Put a job's number in place of JOB, in the last part of a path only."""
    return pattern.with_name(pattern.name.replace("JOB", str(index)))


def numbered_files(pattern: Path) -> Iterator[tuple[int, Path]]:
    """Yield the number and path of each file that a JOB pattern matches, in no fixed order."""
    matcher = re.compile(re.escape(pattern.name).replace("JOB", "([1-9][0-9]*)"))
    if "JOB" in pattern.name and pattern.parent.is_dir():
        for name in os.listdir(pattern.parent):
            if match := matcher.fullmatch(name):
                yield int(match[1]), pattern.parent / name


@dataclass(frozen=True)
class Task:
    """What every job of a step is told."""

    name: str
    function: str
    spec: Any  # Encoded.
    num_jobs: int
    outputs: list[str]  # JOB patterns.
    fingerprint: str  # Of everything on which the results depend.

    def outputs_of(self, index: int) -> list[Path]:
        """Return the files that job `index` writes."""
        return [for_job(Path(pattern), index) for pattern in self.outputs]


@dataclass(frozen=True)
class Receipt:
    """What a job leaves once all its outputs are whole."""

    fingerprint: str
    outputs: dict[str, str]  # Each file's signature.
    counts: dict[str, Any]
    failures: list[str]  # The first few, to show the user.


@dataclass(frozen=True)
class StepState:
    """The directory `<dir>/log/.<name>/`, shared by a step's parent and its jobs."""

    folder: Path

    def file(self, kind: str, index: int) -> Path:
        """Return the path of a job's `receipt`, `error` or `progress` file."""
        return self.folder / f"{kind}.{index}"

    def begin(self, task: Task, pending: Iterable[int]) -> None:
        """Publish `task`, and remove all that earlier runs left of its pending or surplus jobs."""
        redone = set(pending)
        ours = [self.folder / f"{kind}.JOB" for kind in ("receipt", "error", "progress")]
        for pattern in (*ours, *map(Path, task.outputs), self.log_pattern(task)):
            for index, path in numbered_files(pattern):
                if index in redone or index > task.num_jobs:
                    path.unlink(missing_ok=True)
        for index in redone:  # Drafts that a killed job could not remove.
            for path in task.outputs_of(index):
                for draft in path.parent.glob(f".{glob.escape(path.name)}.*.tmp"):
                    draft.unlink(missing_ok=True)
        (self.folder / "notices").unlink(missing_ok=True)
        _write(self.folder / "task.json", asdict(task))

    def record_error(self, index: int, cause: str) -> None:
        """Leave the reason why a job failed, for the parent to show.

        If that cannot be written, the system's reason goes into a symbolic link. A short one needs
        no block of a full disk.
        """
        path = self.file("error", index)
        try:
            path.write_bytes(cause.encode(errors="backslashreplace"))
        except OSError as error:
            with suppress(OSError):
                path.unlink(missing_ok=True)
                path.symlink_to(error.strerror or "")

    def error(self, index: int) -> str:
        """Return what `record_error` left, or nothing."""
        path = self.file("error", index)
        try:
            if path.is_symlink():
                return f"{self.folder.parent}: cannot write: {os.readlink(path)}"
            return path.read_text("utf-8", "replace")
        except OSError:
            return ""

    def post_notice(self, message: str, level: str) -> None:
        """Leave a line for the parent to show the user."""
        with suppress(OSError), (self.folder / "notices").open("a", encoding="utf-8") as notices:
            notices.write(f"{level} {message}\n")

    def notices(self) -> list[tuple[str, str]]:
        """Return the messages and levels that jobs have posted in full."""
        try:
            lines = (self.folder / "notices").read_text("utf-8", "replace").split("\n")[:-1]
        except OSError:
            return []
        return [(message, level) for level, _, message in (line.partition(" ") for line in lines)]

    def log_pattern(self, task: Task) -> Path:
        """Return `<dir>/log/<name>.JOB.log`."""
        return self.folder.parent / f"{task.name}.JOB.log"

    def task(self) -> Task:
        """Read what `begin` published."""
        return Task(**_read(self.folder / "task.json"))

    def finish(
        self, task: Task, index: int, extra: list[Path], counts: dict[str, Any], failures: list[str]
    ) -> None:
        """Record that a job has written all its outputs, and the `extra` files."""
        outputs = {}
        for path in (*task.outputs_of(index), *extra):
            outputs[str(path)] = signature(path)
            keep(path)
        receipt = Receipt(task.fingerprint, outputs, counts, failures)
        _write(self.file("receipt", index), asdict(receipt))

    def receipt(self, task: Task, index: int) -> Receipt | None:
        """Return a job's receipt, if it is for this very task and the outputs are unchanged.

        Outputs that belong in a draft are brought there from where an earlier run left them.
        """
        try:
            receipt = Receipt(**_read(self.file("receipt", index)))
        except (FileNotFoundError, InputError, TypeError):
            return None
        if receipt.fingerprint != task.fingerprint:
            return None
        sources = {}
        for name, wanted in receipt.outputs.items():
            places = Path(name), *earlier_copies(Path(name))
            if not (found := next((each for each in places if signature(each) == wanted), None)):
                return None
            sources[Path(name)] = found
        for path, source in sources.items():
            if source != path:
                link(source, path)
        return receipt


def _write(path: Path, fields: dict[str, Any]) -> None:
    write_file(path, json.dumps({"format_version": FORMAT_VERSION, **fields}).encode())


def _read(path: Path) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
    except ValueError:
        fields = None
    if not isinstance(fields, dict) or fields.pop("format_version", None) != FORMAT_VERSION:
        raise InputError(f"{path} is damaged, or comes from another version of kaldi-bayes")
    return fields
