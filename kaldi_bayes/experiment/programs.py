"""Run Kaldi's programs and the recipe's scripts as the recipe would: after its `path.sh`."""

import fcntl
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, ending

_PIPE_SIZE = 1 << 20
# Huge pages for the heap, where glibc has them. A search wanders over a large graph, and each
# utterance's matrix would otherwise be faulted in a page at a time.
_TUNABLE = "glibc.malloc.hugetlb=1"
# Other lines that start with such a word come from `path.sh`, or from the system's loader.
_KALDIS_COMPLAINT = re.compile(r"(WARNING|ERROR|ASSERTION_FAILED) \(")


def after_path_sh(*words: str | Path) -> list[str | Path]:
    """Return a command that runs `words` after the recipe's `path.sh`, which sees none of them."""
    script = 'words=("$@"); set --; [ ! -f path.sh ] || . ./path.sh >&2; "${words[@]}"'
    return ["bash", "-c", script, "bash", *words]


def has_program(name: str) -> bool:
    """Say whether such a command would find a program."""
    if not shutil.which("bash"):
        return False
    command = after_path_sh("type", name)
    return not subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode


def require_programs(purpose: str, *names: str) -> None:
    """Raise InputError unless these programs of Kaldi's can be found."""
    for name in names:
        if not has_program(name):
            _check_path_sh()
            raise InputError(
                f"{purpose} needs Kaldi's {name}, on PATH or through path.sh. To get Kaldi's "
                "programs, run: conda install -c conda-forge 'kaldi=*=cpu*'"
            )


def _check_path_sh() -> None:
    """Raise InputError if `path.sh` ends the shell, as it does when its Kaldi has moved."""
    if shutil.which("bash"):
        done = subprocess.run(after_path_sh("echo"), stdin=subprocess.DEVNULL, capture_output=True)
        if not done.stdout:
            words = "".join(io.to_str(done.stderr).strip().splitlines()[-1:])
            raise InputError(f"./path.sh {ending(done.returncode)}. {words}".rstrip())


def run_program(
    name: str,
    *arguments: str | Path,
    stdin: Iterable[bytes | memoryview],
    stdout: IO[bytes],
    statuses: tuple[int, ...] = (0,),
) -> list[str]:
    """Feed a program for as long as it reads, and return its warnings and its last message.

    Any exit status but `statuses` raises InputError. The program ends with its input, so it does
    not outlive an error here for long. A signal that stops us kills it.
    """
    with tempfile.TemporaryFile() as messages:
        command = after_path_sh(name, *arguments)
        environment = {"GLIBC_TUNABLES": _TUNABLE, **os.environ}
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=stdout, stderr=messages, env=environment
        )
        assert process.stdin is not None
        with suppress(OSError, AttributeError):  # Only Linux has it.
            fcntl.fcntl(process.stdin, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
        try:
            with suppress(BrokenPipeError):
                process.stdin.writelines(stdin)
                process.stdin.close()
            process.wait()
        except KeyboardInterrupt:  # One utterance may keep it busy for minutes.
            process.kill()
            raise
        finally:
            with suppress(BrokenPipeError):
                process.stdin.close()
            status = process.wait()
        messages.seek(0)
        kept, last = [], ""
        for last in (io.to_str(line).strip() for line in messages):
            if _KALDIS_COMPLAINT.match(last):
                kept.append(last)
    if status not in statuses:
        errors = [line for line in kept if not line.startswith("WARNING")]
        is_idle = last.startswith(("LOG ", f"{name} --"))  # Progress, or its echo of the command.
        words = (errors or [last * (not is_idle)])[0]
        raise InputError(f"{name} {ending(status)}" + f": {words}" * bool(words))
    return kept if last in kept[-1:] else [*kept, last]
