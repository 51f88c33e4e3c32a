"""A program's exit status, and nothing else, decides whether it failed."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.programs import require_program, run_program
from tests.conftest import script


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("path.sh").write_text('echo "ERROR: no modulefile for cuda" >&2; PATH=$PWD/bin:$PATH\n')

    def run(body):
        script("bin/latgen", f"#!/bin/sh\n{body}\n")
        with open("out", "wb") as out:
            return run_program("latgen", stdin=b"input", stdout=out)

    return run


def test_an_error_line_from_elsewhere_is_no_failure(run):
    assert run("echo 'LOG (latgen) Done 3' >&2") == ["LOG (latgen) Done 3"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("echo 'LOG (latgen) utt1' >&2; kill -9 $$", r"signal 9 \(SIGKILL\), .* memory$"),
        ("ulimit -f 0; exec echo words", "signal 25 .* `ulimit -f`"),
        ("echo 'ERROR (latgen) bad\nstack' >&2; exit 255", r"status 255: ERROR \(latgen\) bad$"),
    ],
)
def test_a_failure_is_given_its_own_cause(run, body, cause):
    with pytest.raises(InputError, match=cause):
        run(body)


def test_a_signal_does_not_wait_for_a_busy_program_or_leave_it_running(run):
    earlier = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(f"cat; echo $$ >pid; kill -USR1 {os.getpid()}; sleep 2; touch finished")
    finally:
        signal.signal(signal.SIGUSR1, earlier)
    assert not Path("finished").exists()
    pid = int(Path("pid").read_text())
    with suppress(ChildProcessError):  # After an interrupt, Python does not wait for what it kills.
        assert os.waitpid(pid, 0)[1] == signal.SIGKILL
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_a_path_sh_that_exits_is_blamed_and_not_the_installation(run):
    Path("path.sh").write_text("echo 'common_path.sh is not present' >&2; exit 1")
    with pytest.raises(InputError, match=r"path\.sh ended with status 1\. common_path"):
        require_program("decode", "latgen")
