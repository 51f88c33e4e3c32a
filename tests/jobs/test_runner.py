import fcntl
import json
import os
import pty
import shutil
import signal
import struct
import subprocess
import sys
import termios
import time
from collections import Counter
from pathlib import Path

import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.io import forbid_pipes
from kaldi_bayes.jobs import JobError, check_failures, runner
from tests.conftest import script
from tests.jobs.sample_jobs import PARENT, alive, calls, run, wait_until

STAND_IN = "launcher.sh --mem 2G"
BARE = f"env -i PATH=/usr/bin:/bin ./{STAND_IN}"  # As a cluster starts a job.
REAL = pytest.param(
    "run.pl", marks=pytest.mark.skipif(not shutil.which("run.pl"), reason="needs run.pl on PATH")
)
each_launcher = pytest.mark.parametrize("cmd", ["", STAND_IN, REAL], ids=["local", "cmd", "run.pl"])


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "available_cores", lambda: 2)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    shutil.copy(Path(__file__).with_name("launcher.sh"), ".")
    Path("exp").mkdir()
    return Path("exp")


def start_parent(out, cmd, **settings):
    return subprocess.Popen([*PARENT, out, cmd], **settings)


@each_launcher
def test_jobs_write_outputs_counts_and_logs_in_an_awkward_directory(out, cmd):
    out = Path('it\'s a "JOB" $HOME `id`;')
    counts = run(out, cmd=cmd, word="naïve 'word'")
    assert counts == {"done": 4, "failed": 2, "loglike": -3.0}
    assert (out / "out.2").read_bytes().decode() == "naïve 'word' 2/2"
    text = (out / "log" / "work.2.log").read_text()
    lines = [line for line in text.splitlines() if not line.startswith("#")]
    assert lines[0] == "WARNING (kaldi-bayes work.2) utt2: it is empty"
    assert lines[-1] == "LOG (kaldi-bayes work.2) Done 2, failed 1."
    assert sorted(os.listdir()) == sorted([out.name, "exp", "launcher.sh"])


def test_a_single_job_runs_in_this_process(out):
    run(out, 1)
    assert (out / "calls.1").read_text().split() == [str(os.getpid())]
    assert (out / "log" / "work.1.log").read_text().endswith("Done 2, failed 1.\n")


@each_launcher
def test_a_rerun_does_only_missing_jobs_and_keeps_the_others_logs(out, cmd):
    first = run(out, 3, cmd)
    log = (out / "log" / "work.2.log").read_text()
    (out / "out.1").unlink()
    (out / "out.3").write_text("changed")
    assert run(out, 3, cmd) == first
    assert calls(out) == [2, 1, 2]
    assert (out / "log" / "work.2.log").read_text() == log


def test_results_are_reused_only_for_the_same_spec_and_inputs(out):
    model = Path("final.mdl")
    for text, word, expected in ["ax1", "ax1", "bx2", "by3", "by3"]:
        model.write_text(text)
        run(out, 1, word=word, inputs=[model])
        assert calls(out) == [int(expected)]


def test_fewer_jobs_remove_the_surplus_outputs_and_logs(out):
    run(out, 2)
    run(out, 1)
    assert [path.read_text() for path in out.glob("out.*")] == ["hello 1/1"]
    assert [path.name for path in out.glob("log/*.log")] == ["work.1.log"]


@each_launcher
def test_a_failed_job_is_shown_with_its_log_and_leaves_no_stale_output(out, cmd):
    (out / "out.2").write_text("stale")
    (out / "fault.2").write_text("input")
    with pytest.raises(JobError, match=r"utt7 is cut short \(job 2 of 2; see exp/log/work.2.log"):
        run(out, cmd=cmd)
    assert not (out / "out.2").exists()


@pytest.mark.parametrize(
    ("fault", "num_jobs", "message"),
    [
        ("bug", 1, "ZeroDivisionError: oops"),
        ("forget", 1, "out.1 was not written"),
        ("die", 2, "killed by signal 9"),
    ],
)
def test_each_kind_of_failure_is_named_and_a_rerun_recovers(out, fault, num_jobs, message):
    (out / "fault.1").write_text(fault)
    with pytest.raises(JobError, match=message):
        run(out, num_jobs)
    assert ("Traceback" in (out / "log" / "work.1.log").read_text()) == (fault == "bug")
    (out / "fault.1").unlink()
    assert run(out, num_jobs)["done"] == 2 * num_jobs
    assert not list(out.glob(".*.tmp"))


def test_work_is_disowned_if_an_input_changes_while_it_runs(out):
    (model := Path("final.mdl")).write_text("old")
    (out / "fault.1").write_text("meddle")
    with pytest.raises(InputError, match=r"final\.mdl changed while the jobs"):
        run(out, 1, inputs=[model])
    model.write_text("old")
    (out / "fault.1").unlink()
    run(out, 1, inputs=[model])
    assert calls(out) == [2]


def test_a_large_input_is_known_to_have_changed_even_if_its_time_is_put_back(out):
    with (archive := Path("feats.ark")).open("wb") as file:
        file.truncate(40 << 20)
    for _ in range(2):
        run(out, 1, inputs=[archive])
    before = archive.stat()
    wait_until(lambda: time.time_ns() > before.st_ctime_ns + 20_000_000)
    with archive.open("r+b") as file:
        os.pwrite(file.fileno(), b"x", 20 << 20)
    os.utime(archive, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert calls(out) == [1]
    run(out, 1, inputs=[archive])
    assert calls(out) == [2]


@pytest.mark.parametrize(
    "last_line", ["# Ended (code 0; signal 9) at noon", "# Finished at noon with status 137"]
)
def test_a_signal_that_only_the_launchers_log_tells_of_is_named(out, last_line):
    script("./killed.pl", f"#!/bin/sh\necho '{last_line}' >exp/log/work.2.log; exit 1\n")
    with pytest.raises(JobError, match=r"killed by signal 9 .* \(job 2 of 2"):
        run(out, cmd="./killed.pl")


def test_a_launcher_that_runs_nothing_is_an_error(out):
    with pytest.raises(JobError, match="without finishing"):
        run(out, cmd="true")
    with pytest.raises(JobError, match="false ended with status 1"):
        run(out, cmd="false")
    with pytest.raises(InputError, match="cannot find absent-launcher"):
        run(out, cmd="absent-launcher")


def test_the_ban_on_pipes_reaches_jobs(out, monkeypatch):
    (out / "fault.1").write_text("pipe")
    assert run(out, 1, BARE)["done"] == 2
    monkeypatch.setenv("KALDI_BAYES_NO_PIPES", "")  # So that it is restored.
    forbid_pipes()
    with pytest.raises(JobError, match="pipes are forbidden"):
        run(out, 1, BARE, word="again")


def seen_by_a_job(out, cmd):
    (out / "fault.1").write_text("look")
    run(out, 2, cmd)
    return json.loads((out / "seen").read_text())


@pytest.mark.parametrize("cmd", ["", BARE], ids=["local", "cluster"])
def test_a_job_imports_in_its_parents_order_and_from_its_parents_copy(out, cmd, monkeypatch):
    for decoy in ("kaldi_bayes", "json"):  # The working directory is not on our sys.path.
        Path(f"{decoy}.py").write_text("raise SystemExit('the wrong module')")
    Path("added").mkdir()
    shutil.copy("kaldi_bayes.py", "added")
    monkeypatch.setattr(sys, "path", [os.path.abspath("added"), *filter(None, sys.path)])
    assert seen_by_a_job(out, cmd)["path"] == sys.path


def test_a_job_on_a_cluster_gets_the_environment_that_matters_and_no_more(out, monkeypatch):
    wanted = {"NUMBA_CACHE_DIR": "it's $here", "OMP_NUM_THREADS": "3", "KALDI_ROOT": "/kaldi"}
    wanted |= {"LC_ALL": "C", "LD_LIBRARY_PATH": f"{out}/lib", "TMPDIR": str(out)}
    for name, value in (wanted | {"PASSWORD": "not for the disk"}).items():
        monkeypatch.setenv(name, value)
    seen = seen_by_a_job(out, BARE)["environment"]
    assert {name: seen.get(name) for name in wanted} == wanted
    assert seen["PATH"] == os.environ["PATH"] + ":/usr/bin:/bin"
    assert "not for the disk" not in (out / "log/.work/job.sh").read_text()


def test_cmd_is_split_as_the_shell_splits_kaldis_variable(out):
    Path("utils").mkdir()
    Path("utils/record.sh").write_text('#!/bin/sh\nprintf "%s\\n" "$@" >words\n')
    Path("utils/record.sh").chmod(0o755)
    cmd = """env record.sh  -l 'a=b|c'\t-q "x y" it's back\\slash #1"""
    subprocess.run(["bash", "-c", "PATH=$PATH:utils; $0", cmd], check=True)
    kaldis = Path("words").read_text()
    with pytest.raises(JobError, match="without finishing"):
        run(out, cmd=cmd)
    assert Path("words").read_text().startswith(f"{kaldis}JOB=1:2\n")
    assert run(out, cmd=" ")["done"] == 4


def test_one_failure_ends_the_other_jobs(out):
    (out / "fault.1").write_text("hang")
    (out / "fault.3").write_text("input")
    with pytest.raises(JobError, match="job 3 of 3"):
        run(out, 3)
    assert not any(alive(int(path.read_text())) for path in out.glob("calls.*"))
    assert [path.name for path in out.glob("out.*")] == ["out.2"]


@pytest.mark.parametrize("cmd", ["", STAND_IN], ids=["local", "cmd"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_a_stopped_parent(out, cmd, number):
    for index in (1, 2):
        (out / f"fault.{index}").write_text("hang")
    with start_parent(out, cmd, stderr=subprocess.DEVNULL) as parent:
        wait_until(lambda: (out / "pids.1").exists() and (out / "pids.2").exists())
        pids = [int(pid) for index in (1, 2) for pid in (out / f"pids.{index}").read_text().split()]
        assert all(map(alive, pids))
        with pytest.raises(InputError, match="Another run of work"):
            run(out)
        parent.send_signal(number)
    assert parent.returncode != 0
    wait_until(lambda: not any(map(alive, pids)))
    assert not list(out.glob("out.*"))


@pytest.mark.skipif(not shutil.which("setsid"), reason="needs setsid")
def test_a_job_beyond_the_reach_of_signals_ends_with_its_parent(out):
    (out / "fault.1").write_text("hang")
    with start_parent(out, f"setsid --fork --wait {STAND_IN}", stderr=subprocess.DEVNULL) as parent:
        wait_until((out / "pids.1").exists)
        job, its_sleep = map(int, (out / "pids.1").read_text().split())
        os.kill(its_sleep, signal.SIGKILL)
        parent.kill()
    wait_until(lambda: not alive(job))
    assert "Stopped before the end" in (out / "log" / "work.1.log").read_text()


def test_a_terminal_gets_a_bar_that_moves(out):
    for index in (1, 2):
        (out / f"fault.{index}").write_text("dawdle")
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    assert start_parent(out, "", stderr=theirs).wait() == 0
    shown = os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
    assert b"0/6" in shown
    assert b"2/6" in shown or b"4/6" in shown


@pytest.mark.parametrize(
    ("done", "failed", "limit", "message"),
    [(8, 2, 0.1, "2 of 10 utterances .* 10%"), (0, 3, 1, "All 3"), (0, 0, 1, "no utterances")],
)
def test_too_many_failures_are_an_error(done, failed, limit, message):
    check_failures(Counter(done=9, failed=1), limit, "utterances")
    with pytest.raises(InputError, match=message):
        check_failures(Counter(done=done, failed=failed), limit, "utterances")
