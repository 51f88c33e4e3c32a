"""Set-up that the program and its jobs share: log lines, notices and threads."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from kaldi_bayes.system import ERASE_LINE

_told: set[str] = set()
_relays: list[Callable[[str, str], None]] = []


def use_one_thread() -> None:
    """Give BLAS one thread, unless the environment says otherwise. Call before importing numpy."""
    # OpenBLAS, MKL and BLIS prefer their own variables to this one, so a user's choice wins.
    threads = os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", threads)


def notify(message: str, level: str = "LOG") -> None:
    """Tell the waiting user something on standard error, once, and even from inside a job."""
    if message in _told:
        return
    _told.add(message)
    with suppress(OSError, ValueError, AttributeError):  # Standard error may be closed.
        over_progress_bar = ERASE_LINE * sys.stderr.isatty()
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
    report = handler.handleError

    def unless_unwritable(record: logging.LogRecord) -> None:
        if not isinstance(sys.exc_info()[1], OSError):  # A result that cannot be written says why.
            report(record)

    handler.handleError = unless_unwritable  # type: ignore[method-assign]
    logger = logging.getLogger("kaldi_bayes")
    handlers, level, propagate = logger.handlers, logger.level, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = handlers, propagate
        logger.setLevel(level)
        with suppress(OSError):
            handler.close()
