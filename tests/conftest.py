"""Fixtures that every test may use."""

import os
import re
import shutil
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest

from kaldi_bayes.cli.main import main
from kaldi_bayes.process import notify, use_one_thread

use_one_thread()

ROOT = Path(__file__).resolve().parents[1]
TOY = ROOT / "egs" / "toy" / "s5"
OCEAN = ROOT.parent / "shared" / "experiments" / "ocean"

# Not whatever else the demo has left beside them.
TOY_PARTS = (
    "conf",
    "data",
    "mfcc",
    "recordings",
    "exp/tri2",
    "exp/tri2_denlats",
    "exp/tri3",
    "exp/tri3_noise",
)


def pytest_addoption(parser):
    parser.addoption(
        "--list-kaldi-tests",
        type=Path,
        help="write the tests that skip for lack of Kaldi to this file, for `pytest @file`",
    )


def pytest_terminal_summary(terminalreporter, config):
    """Say what was skipped, with a line for each reason."""
    reports = terminalreporter.stats.get("skipped", [])
    if path := config.getoption("--list-kaldi-tests"):
        path.write_text("".join(f"{r.nodeid}\n" for r in reports if "Kaldi's" in r.longrepr[2]))
    if not reports:
        return
    terminalreporter.section(f"{len(reports)} tests were skipped")
    files = {}
    for report in reports:
        reason = re.sub(r"^Skipped: ", "", report.longrepr[2])
        files.setdefault(reason, Counter())[report.nodeid.partition("::")[0]] += 1
    for reason, counts in sorted(files.items()):
        terminalreporter.line(f"{counts.total():4}  {reason}: {', '.join(sorted(counts))}")


def need_kaldi(*programs):
    """Skip the test unless Kaldi is on PATH, with these programs."""
    if not shutil.which("latgen-faster-mapped"):
        pytest.skip("needs Kaldi's programs on PATH, such as conda-forge's kaldi")
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"needs {program} on PATH")


def link_tree(source, target, parts=(".",)):
    """Make real directories under `target` that hold links to the files under `source`.

    Unlink a file before writing to it, or the write goes through to the original.
    """
    for part in parts:
        for folder, inner, names in os.walk(source / part, followlinks=True):
            if source == TOY:  # Leave out what the demo has written there.
                inner[:] = [name for name in inner if not name.endswith("_bayes")]
            copy = target / Path(folder).relative_to(source)
            copy.mkdir(parents=True, exist_ok=True)
            for name in names:
                (copy / name).symlink_to(Path(folder, name))
    return target


def rewrite(path, content):
    """Replace a linked file with one that holds `content` (text or bytes)."""
    Path(path).unlink(missing_ok=True)
    Path(path).write_bytes(content.encode() if isinstance(content, str) else content)


def script(name, text):
    """Write an executable file, such as a recipe's filter."""
    Path(name).parent.mkdir(exist_ok=True)
    rewrite(name, text)
    Path(name).chmod(0o755)


@pytest.fixture(scope="session", autouse=True)
def _children_import_this_checkout():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        yield


@pytest.fixture(scope="session", autouse=True)
def _messages_do_not_depend_on_which_test_compiles():
    from kaldi_bayes.kernels.cache import COMPILING

    notify(COMPILING)


@pytest.fixture(scope="session", autouse=True)
def _jobs_run_in_this_process():
    """A job's own process would spend seconds on imports and on loading kernels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("kaldi_bayes.jobs.runner.available_cores", lambda: 1)
        yield


@pytest.fixture
def two_cores(monkeypatch):
    """Give each job a process of its own after all, as on a user's machine."""
    monkeypatch.setattr("kaldi_bayes.jobs.runner.available_cores", lambda: 2)


@pytest.fixture(scope="session")
def golden():
    """The directory of Kaldi's answers on the toy experiment."""
    return ROOT / "tests" / "data" / "golden"


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A fresh tree of links to the synthetic toy experiment, as the working directory."""
    monkeypatch.chdir(link_tree(TOY, tmp_path / "toy", TOY_PARTS))
    return Path.cwd()


@pytest.fixture
def ocean(tmp_path, monkeypatch):
    """A fresh tree of links to the speechocean762 experiment, as the working directory."""
    if not OCEAN.is_dir():
        pytest.skip("needs the speechocean762 experiment in ../shared/experiments/ocean")
    monkeypatch.chdir(link_tree(OCEAN, tmp_path / "ocean"))
    return Path.cwd()


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capfd):
    """Run the program in this process: `cli("score", ...)`. It must exit with `status`."""

    def run(*words, status=0):
        capfd.readouterr()
        outcome = Outcome(main([str(word) for word in words]), *capfd.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run
