"""What must hold on every system. `tools/wine.sh` runs this file under Windows's Python too."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Timer

import numpy as np
import psutil
import pytest

from kaldi_bayes import io, system
from kaldi_bayes.errors import InputError, command, ending
from kaldi_bayes.io.memory import most_memory
from kaldi_bayes.io.pipes import read_pipe, write_pipe
from kaldi_bayes.io.spool import spool
from kaldi_bayes.jobs import JobError, claim, replace_files, runner, temporary_folder, whole_run
from kaldi_bayes.jobs.group import ProcessGroup
from tests.ctrl_c import WINDOWS, interrupt
from tests.jobs.sample_jobs import PARENT, alive, calls, run, wait_until

PROGRAM = sys.executable, "-m", "kaldi_bayes"
AWKWARD = b"\r\n\x1a\n\x00\xff"  # Text mode would change these bytes, or stop at them.


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "available_cores", lambda: 2)
    Path("exp").mkdir()
    return Path("exp")


def python(code):
    return command(sys.executable, "-c", code)


def test_jobs_have_their_own_processes_and_log_any_script(out):
    out = Path("naïve 语音 & co")
    assert run(out, word="ʃ")["done"] == 4
    assert (out / "out.2").read_bytes().decode() == "ʃ 2/2"
    assert len({os.getpid(), *(int(path.read_text()) for path in out.glob("calls.*"))}) == 3
    (out / "fault.1").write_text("forget")
    with pytest.raises(JobError, match="语音"):
        run(out)
    assert "语音" in (out / "log" / "work.1.log").read_text("utf-8")


def test_ctrl_c_ends_every_process_and_a_rerun_does_only_the_rest(out):
    (out / "fault.1").write_text("hang")
    (out / "fault.3").write_text("hang")  # It starts when the second has finished.
    done = interrupt([*PARENT, out, "", "3"], once="exp/pids.3")
    assert (done.returncode, done.stderr) == (130, "")
    pids = [int(pid) for path in out.glob("pids.*") for pid in path.read_text().split()]
    wait_until(lambda: not any(map(alive, pids)))
    assert not (out / ".lock").exists()
    for path in out.glob("fault.*"):
        path.unlink()
    assert run(out, 3)["done"] == 6
    assert calls(out)[1:] == [1, 2]
    assert not list(out.glob(".*"))


def test_ctrl_c_just_as_a_process_starts_does_not_leave_it_behind(monkeypatch):
    started, start = [], subprocess.Popen

    def interrupted(*words, **settings):
        started.append(start(*words, **settings))
        signal.raise_signal(signal.SIGINT)
        return started[0]

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), ProcessGroup() as group:
            monkeypatch.setattr(subprocess, "Popen", interrupted)
            group.start([sys.executable, "-c", "import time; time.sleep(60)"])
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert started[0].returncode is not None


def test_a_killed_run_takes_its_jobs_with_it_and_frees_its_lock(out):
    (out / "fault.1").write_text("hang")
    with subprocess.Popen([*PARENT, out, ""]) as parent:
        wait_until((out / "pids.1").exists)
        pids = [int(pid) for pid in (out / "pids.1").read_text().split()]
        assert all(map(alive, pids))
        with pytest.raises(InputError, match=r"Another run of work \(process \d+ on "):
            claim(out)
        parent.kill()
    wait_until(lambda: not any(map(alive, pids)))
    (out / "fault.1").unlink()
    assert run(out)["done"] == 4


@pytest.mark.parametrize("open_files_can_go", sorted({False, system.OPEN_FILES_CAN_GO}))
def test_locks_and_temporary_folders_leave_nothing(out, monkeypatch, open_files_can_go):
    monkeypatch.setattr(system, "OPEN_FILES_CAN_GO", open_files_can_go)
    with temporary_folder(out) as in_use, whole_run("decode"):
        replace_files(out, {"a": b"old", "b": b"old"})
        replace_files(out, {"a": AWKWARD}, "a", "b")
        assert (out / "a").read_bytes() == AWKWARD
        assert in_use.exists()
    assert os.listdir(out) == ["a"]


def test_a_file_that_is_open_for_a_moment_is_replaced(out):
    io.write_file(out / "a", b"old")
    (closing := Timer(0.2, (out / "a").open("rb").close)).start()
    io.write_file(out / "a", b"new")
    closing.join()
    assert (out / "a").read_bytes() == b"new"


@pytest.mark.skipif(not WINDOWS, reason="only Windows protects an open file")
def test_a_result_that_stays_open_is_named_and_the_others_are_kept(out):
    replace_files(out, {"a": b"old", "b": b"old"})
    with (out / "b").open("rb"), pytest.raises(InputError, match=r"b: cannot write.* close it"):
        replace_files(out, {"a": b"new", "b": b"new"}, "a", "b")
    assert [path.read_bytes() for path in out.iterdir()] == [b"old", b"old"]


def test_threads_read_at_offsets_without_moving_the_file(out):
    (out / "a").write_bytes(content := AWKWARD + bytes(range(256)))
    with (out / "a").open("rb", buffering=0) as file, ThreadPoolExecutor(4) as pool:
        read = list(pool.map(lambda at: system.pread(file.fileno(), 9, at), range(300)))
        assert read == [content[at : at + 9] for at in range(300)]
        assert file.read() == content


def test_a_spool_is_read_between_writes(out):
    with spool(io.VECTOR, out) as vectors:
        for size in range(1, 4):
            vectors[str(size)] = np.arange(size, dtype=np.float32)
            assert [len(each) for each in vectors.values()] == [*range(1, size + 1)]
    assert not os.listdir(out)


def test_an_scp_file_can_hold_absolute_paths(out):
    with io.TableWriter(f"ark,scp:{out.absolute() / 'a.ark'},a.scp", io.INT_VECTOR) as writer:
        writer.write("utt", np.array([10, 13, 26]))
    assert [each.tolist() for _, each in io.read_table("scp:a.scp", io.INT_VECTOR)] == [
        [10, 13, 26]
    ]


def test_commands_carry_bytes_unchanged_and_report_failure(out):
    copy = python("import sys; sys.stdout.buffer.write(sys.stdin.buffer.read())")
    with write_pipe(f"{copy} | {copy} >copy") as stream:
        stream.write(AWKWARD)
    with read_pipe(system.in_directory(str(out.absolute()), f"{copy} <{Path('../copy')}")) as read:
        assert b"".join(iter(lambda: read(9), b"")) == AWKWARD
    with pytest.raises(InputError, match="ended with status 3"), read_pipe("exit 3") as read:
        read(1)
    with pytest.raises(InputError, match="stopped reading"), write_pipe("exit 0") as stream:
        stream.write(bytes(1 << 22))


def test_a_command_that_is_left_unread_is_ended():
    code = "import os, time; os.write(1, str(os.getpid()).encode()); time.sleep(60)"
    with read_pipe(f"{python(code)} && exit") as read:
        pid = int(read(20))
        assert alive(pid)
    wait_until(lambda: not alive(pid))


def test_the_program_names_a_word_in_any_script():
    done = subprocess.run([*PROGRAM, "语音"], capture_output=True)
    assert done.returncode == 1
    assert "There is no command 语音." in done.stderr.decode()


def test_the_program_is_silent_when_its_reader_has_gone():
    ours, theirs = os.pipe()
    os.close(ours)
    done = subprocess.run([*PROGRAM, "--help"], stdout=theirs, stderr=subprocess.PIPE)
    os.close(theirs)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_job_can_have_no_more_memory_than_the_machine():
    assert 1 << 28 < most_memory() <= psutil.virtual_memory().total


def test_a_crash_on_windows_is_given_by_its_usual_code():
    assert ending(3221225477) == "ended with status 0xc0000005"
