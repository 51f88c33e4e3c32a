"""Run Kaldi's programs and the recipe's scripts as the recipe would: after its `path.sh`."""

import re
import subprocess
from pathlib import Path
from typing import IO

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, ending
from kaldi_bayes.system import find_bash

# Other lines that start with such a word come from `path.sh`, or from the system's loader.
_KALDIS_COMPLAINT = re.compile(r"(WARNING|ERROR|ASSERTION_FAILED) \(")


def after_path_sh(*words: str | Path) -> list[str | Path]:
    """Return a command that runs `words` after the recipe's `path.sh`, which sees none of them."""
    script = 'words=("$@"); set --; [ ! -f path.sh ] || . ./path.sh >&2; "${words[@]}"'
    return ["bash", "-c", script, "bash", *words]


def has_program(name: str) -> bool:
    """Say whether such a command would find a program."""
    if not find_bash():
        return False
    command = after_path_sh("type", name)
    return not subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode


def require_program(purpose: str, name: str) -> None:
    """Raise InputError unless this program of Kaldi's can be found."""
    if has_program(name):
        return
    if not find_bash():
        raise InputError(f"{purpose} needs Kaldi's {name}, and a POSIX system with bash to run it.")
    done = subprocess.run(after_path_sh("echo"), stdin=subprocess.DEVNULL, capture_output=True)
    if not done.stdout:  # `path.sh` ends the shell when its Kaldi has moved.
        words = "".join(io.to_str(done.stderr).strip().splitlines()[-1:])
        raise InputError(f"./path.sh {ending(done.returncode)}. {words}".rstrip())
    raise InputError(
        f"{purpose} needs Kaldi's {name}, on PATH or through path.sh. To get Kaldi's "
        "programs, run: conda install -c conda-forge 'kaldi=*=cpu*'"
    )


def run_program(
    name: str,
    *arguments: str | Path,
    stdin: bytes,
    stdout: IO[bytes],
    statuses: tuple[int, ...] = (0,),
) -> list[str]:
    """Run a program, and return its warnings and its last message.

    Any exit status but `statuses` raises InputError. A signal that stops us kills it.
    """
    command = after_path_sh(name, *arguments)
    done = subprocess.run(command, input=stdin, stdout=stdout, stderr=subprocess.PIPE)
    lines, status = ["", *map(str.strip, io.to_str(done.stderr).splitlines())], done.returncode
    kept, last = list(filter(_KALDIS_COMPLAINT.match, lines)), lines[-1]
    if status not in statuses:
        errors = [line for line in kept if not line.startswith("WARNING")]
        is_idle = last.startswith(("LOG ", f"{name} --"))  # Progress, or its echo of the command.
        words = (errors or [last * (not is_idle)])[0]
        raise InputError(f"{name} {ending(status)}" + f": {words}" * bool(words))
    return kept if last in kept[-1:] else [*kept, last]
