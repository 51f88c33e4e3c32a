"""Run Kaldi's programs and the recipe's scripts as the recipe would: after its `path.sh`."""

import shutil
import subprocess
from pathlib import Path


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
