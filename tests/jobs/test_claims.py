"""One run at a time in a directory, results that change all together, and no scratch left."""

import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.jobs import claim, replace_files, replacing, temporary_folder, whole_run
from kaldi_bayes.jobs.claims import environment_of_run
from kaldi_bayes.jobs.receipts import StepState, signature
from kaldi_bayes.process import logging_to

CLAIM = "import pathlib, kaldi_bayes.jobs as jobs; jobs.claim(pathlib.Path('out'))"
KILLED = """
import os, pathlib, kaldi_bayes.jobs as jobs
out = pathlib.Path("out")
with jobs.whole_run("x"), jobs.replacing(out, "a") as draft, jobs.temporary_folder(out) as folder:
    for each in (draft, folder, jobs.scratch_of(out)):
        (each / "a").write_text("new")
    os.kill(os.getpid(), 9)
"""


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    replace_files(Path("out"), {"a": b"old", "lat.2.gz": b"old", "notes": b"mine"})
    return Path("out")


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def python(code, **settings):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **settings)


def test_a_claim_lasts_to_the_end_of_the_run_and_admits_only_its_own_scripts(out):
    with whole_run("decode"):
        with replacing(out, "a"):
            pass
        assert f"Another run of decode (process {os.getpid()} " in python(CLAIM).stderr
        assert python(CLAIM, env=environment_of_run()).returncode == 0
    assert python(CLAIM).returncode == 0


def test_results_are_replaced_together_or_not_at_all(out):
    before = contents(out)
    with pytest.raises(InputError), replacing(out, "a", "lat.JOB.gz") as draft:
        (draft / "a").write_text("new")
        raise InputError("too many failed")
    assert contents(out) == before
    replace_files(out, {"a": b"new", "lat.1.gz": b"new"}, "a", "lat.JOB.gz")
    assert contents(out) == {"a": "new", "lat.1.gz": "new", "notes": "mine"}


def test_the_next_run_removes_what_a_killed_one_left_and_nothing_that_is_in_use(out):
    before = contents(out)
    assert python(KILLED).returncode == -9
    assert len(list(out.glob(".*"))) == 4
    with temporary_folder(out) as in_use:
        claim(out)
        assert list(out.glob(".*")) == [in_use]
    assert contents(out) == before


def test_a_refused_run_leaves_no_new_directory(out):
    with pytest.raises(InputError), whole_run("decode"):
        claim(out / "new" / "decode")
        raise InputError("no features")
    assert not (out / "new").exists()


def test_a_named_pipe_is_never_taken_for_unchanged(out):
    os.mkfifo("feats.ark")
    assert signature(Path("feats.ark")) != signature(Path("feats.ark"))
    assert signature(out / "a") == signature(out / "a")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_job_on_a_full_disk_leaves_the_cause_and_no_traceback(out, capfd):
    with logging_to(logging.FileHandler("/dev/full"), "job"):
        logging.getLogger("kaldi_bayes.jobs").error("lat.1.gz: cannot write")
    assert capfd.readouterr().err == ""
    (state := StepState(out)).file("error", 1).symlink_to("/dev/full")
    state.record_error(1, "lat.1.gz: cannot write")
    assert state.error(1).endswith("cannot write: No space left on device")
