"""A job that the runner's tests can steer. It is apart so that a job's process loads little."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from kaldi_bayes.errors import InputError
from kaldi_bayes.io import INT_VECTOR, atomic_write, read_table
from kaldi_bayes.jobs import run_jobs, runner
from kaldi_bayes.settings.jobs import JobOptions

PARENT = sys.executable, "-c", "from tests.jobs.sample_jobs import be_parent; be_parent()"


@dataclass(frozen=True)
class Spec:
    out_dir: Path
    word: str = "hello"


def work(spec, job):
    """Write `out.JOB`, or misbehave as the file `fault.JOB` says. `calls.JOB` grows by a line."""
    with (spec.out_dir / f"calls.{job.index}").open("a") as calls:
        print(os.getpid(), file=calls)
    orders = spec.out_dir / f"fault.{job.index}"
    fault = orders.read_text() if orders.exists() else ""
    if fault == "forget":
        return
    with atomic_write(spec.out_dir / f"out.{job.index}") as file:
        file.write(f"{spec.word} {job.index}/{job.count}".encode())
        if fault == "input":
            raise InputError("feats.scp: utt7 is cut short")
        if fault == "bug":
            raise ZeroDivisionError("oops")
        if fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "hang":
            child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(60)"])
            with atomic_write(spec.out_dir / f"pids.{job.index}") as pids:
                pids.write(f"{os.getpid()} {child.pid}".encode())
            time.sleep(60)
    job.done(2)
    job.failed(f"utt{job.index}", "it is empty")
    job.tally("loglike", -1.5)
    if fault == "pipe":
        list(read_table("ark:echo utt1 1 |", INT_VECTOR))
    if fault == "look":
        seen = {"path": sys.path, "environment": dict(os.environ)}
        (spec.out_dir / "seen").write_text(json.dumps(seen))
    if fault == "meddle":
        Path("final.mdl").write_text("new")
    if fault == "dawdle":
        time.sleep(0.5)


def run(out_dir, num_jobs=2, cmd="", word="hello", **settings):
    out_dir.mkdir(exist_ok=True)
    spec, options = Spec(out_dir, word), JobOptions(cmd=cmd)
    return run_jobs("work", work, spec, num_jobs, out_dir, options, outputs="out.JOB", **settings)


def calls(out):
    return [len(path.read_text().split()) for path in sorted(out.glob("calls.*"))]


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def be_parent():
    """Run two jobs at a time as the program would, for the tests that send it signals."""
    from kaldi_bayes.stopping import status_after, unwind_on_signals

    signal.signal(signal.SIGINT, signal.default_int_handler)
    unwind_on_signals()
    runner.available_cores = lambda: 2
    try:
        run(Path(sys.argv[1]), *map(int, sys.argv[3:]), cmd=sys.argv[2], total=6)
    except KeyboardInterrupt as stop:
        sys.exit(status_after(stop))
