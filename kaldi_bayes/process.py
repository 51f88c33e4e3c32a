"""Set-up that the program and its jobs share: log lines, notices, threads and signals."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_told: set[str] = set()
_relays: list[Callable[[str, str], None]] = []


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived. It unwinds as Ctrl-C does, so that unfinished files are removed."""


def use_one_thread() -> None:
    """Give BLAS one thread, unless the environment says otherwise. Call before importing numpy."""
    # OpenBLAS, MKL and BLIS prefer their own variables to this one, so a user's choice wins.
    threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", threads)


def unwind_on_sigterm() -> None:
    """Make the first SIGTERM raise `Terminated`, and let no later one cut the clean-up short."""

    def terminate(number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the block ends."""
    if threading.current_thread() is not threading.main_thread():  # Only that one gets them.
        yield
        return
    held: list[int] = []
    numbers = [each for each in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(each)]
    handlers = [signal.signal(each, lambda number, _: held.append(number)) for each in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


def describe(error: BaseException) -> str:
    """Return an error as one line for a user."""
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(text.splitlines()) or type(error).__name__


def notify(message: str, level: str = "LOG") -> None:
    """Tell the waiting user something on standard error, once, and even from inside a job."""
    if message in _told:
        return
    _told.add(message)
    with suppress(OSError, ValueError, AttributeError):  # Standard error may be closed.
        over_progress_bar = "\r\033[K" * sys.stderr.isatty()
        print(f"{over_progress_bar}{level} (kaldi-bayes) {message}", file=sys.stderr, flush=True)
    for relay in _relays:
        relay(message, level)


def relay_notices(relay: Callable[[str, str], None]) -> None:
    """Pass the arguments of `notify` on, in a process whose standard error is only a log."""
    _relays.append(relay)


class _KaldiFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        if record.levelno == logging.INFO:
            record.levelname = "LOG"
        return super().formatMessage(record)


@contextmanager
def logging_to(handler: logging.Handler, program: str) -> Iterator[None]:
    """Send the package's log to `handler` alone, as lines like `LOG (program) message`."""
    handler.setFormatter(_KaldiFormatter(f"%(levelname)s ({program}) %(message)s"))
    logger = logging.getLogger("kaldi_bayes")
    handlers, level, propagate = logger.handlers, logger.level, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = handlers, propagate
        logger.setLevel(level)
        handler.close()
