"""Make a job's process like its parent's: the interpreter, the imports and the environment."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

# A cluster passes on little but PATH. The rest is left alone: it may describe the parent's machine,
# or be a secret, and the script that sets these stays on disk.
_INHERITED = re.compile(
    r"(KALDI|NUMBA|OMP|OPENBLAS|MKL|BLIS|VECLIB|LC)_\w+|PYTHON\w+|LANG|XDG_CACHE_HOME", re.ASCII
)
_SEARCH_PATHS = "PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"

# The package is the parent's copy, wherever that was found. Threads are limited before NumPy loads.
_BOOTSTRAP = """
import sys
sys.path[:] = {path!a}
from importlib import util
spec = util.spec_from_file_location("kaldi_bayes", {package!a})
sys.modules[spec.name] = util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])
from kaldi_bayes.process import use_one_thread
use_one_thread()
from kaldi_bayes.jobs.worker import main
sys.exit(main(sys.argv[1:]))
"""
_PACKAGE = Path(__file__).absolute().parents[1] / "__init__.py"


def worker_command(state: Path) -> list[str]:
    """Return the words that run a job of the step in `state`, up to the job's number."""
    path = [os.fspath(entry) for entry in sys.path]
    code = "; ".join(_BOOTSTRAP.strip().splitlines()).format(path=path, package=str(_PACKAGE))
    flags: list[str] = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    return [sys.executable, *flags, "-c", code, str(state)]


def worker_script(state: Path) -> str:
    """Return a shell script that runs that command on any machine, as if it were started here."""
    lines = [f"cd {shlex.quote(os.getcwd())} || exit"]
    for name, value in sorted(os.environ.items()):
        if _INHERITED.fullmatch(name):
            lines.append(f"export {name}={shlex.quote(value)}")
        elif name in _SEARCH_PATHS and value:  # What the node's path.sh added is searched last.
            lines.append(f'export {name}={shlex.quote(value)}"${{{name}:+:${name}}}"')
        elif name == "TMPDIR":  # A scheduler's own is better: it is local, and is cleaned up.
            lines.append(f'[ -n "$TMPDIR" ] || export TMPDIR={shlex.quote(value)}')
    return "\n".join([*lines, f'exec {shlex.join(worker_command(state))} "$@"\n'])
