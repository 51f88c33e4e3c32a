"""A signal ends the process cleanly, at the moments when Python would lose or garble it."""

import signal
import subprocess
import sys

import pytest

from kaldi_bayes.errors import absence, describe, ending
from kaldi_bayes.stopping import uninterrupted

HANG_UP = getattr(signal, "SIGHUP", None) or signal.SIGBREAK  # as on Windows
PROGRAM = """
import signal, sys, time
from kaldi_bayes.stopping import status_after, stop_comes_first, unwind_on_signals

def send(*_):
    signal.raise_signal({number})

def in_a_finalizer():
    type("Doomed", (), dict(__del__=send))()

def behind_another_error():
    try:
        send()
    except KeyboardInterrupt:
        raise ImportError("numpy failed to load")

def as_a_kernel_returns():
    try:
        exec("send()", dict(send=send, __name__="numba.core.serialize"))
    except KeyboardInterrupt:
        sys.exit("The compiled code would have had an exception that it does not look for.")

signal.signal({number}, signal.SIG_DFL)
unwind_on_signals()
try:
    with stop_comes_first():
        {moment}()
        for _ in range(200):  # On Windows, only Ctrl-C cuts a sleep short.
            time.sleep(0.1)
except KeyboardInterrupt as stop:
    sys.exit(status_after(stop))
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, HANG_UP])
@pytest.mark.parametrize(
    "moment", ["in_a_finalizer", "behind_another_error", "as_a_kernel_returns"]
)
def test_a_signal_stops_the_process_without_a_word_from_python(number, moment):
    code = PROGRAM.format(number=int(number), moment=moment)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True)
    assert (done.returncode, done.stderr) == (128 + number, b"")


def test_a_signal_waits_while_results_move_into_place():
    events = []
    earlier = signal.signal(signal.SIGTERM, lambda *_: events.append("signal"))
    try:
        with uninterrupted():
            signal.raise_signal(signal.SIGTERM)
            events.append("moved")
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert events == ["moved", "signal"]


@pytest.mark.parametrize(
    ("status", "words"),
    [
        (1, "ended with status 1"),
        (255, "ended with status 255"),
        (-9, "was killed by signal 9 (SIGKILL), perhaps for lack of memory"),
        (139, "ended with status 139: it was killed by signal 11 (SIGSEGV)"),
    ],
)
def test_an_exit_status_is_put_into_words(status, words):
    assert ending(status) == words


def test_what_is_missing_is_named_as_what_it_is(tmp_path):
    (link := tmp_path / "link").symlink_to("gone")
    (file := tmp_path / "file").touch()
    assert absence(tmp_path / "a") == f"{tmp_path}/a: no such file"
    assert describe(FileNotFoundError(2, "", tmp_path / "a/b")).endswith("/a: no such directory")
    assert absence(link / "b").endswith("it is a link to gone, which does not exist")
    assert absence(file / "b") == f"{file} is a file, and not a directory"
    assert "ulimit -f" in ending(-signal.SIGXFSZ)
