"""End cleanly on Ctrl-C, SIGTERM or SIGHUP, at whatever moment the signal comes."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from kaldi_bayes.system import STOP_SIGNALS, signal_thread

# Compiled kernels call into this module as they return, and do not expect an exception from it.
_FRAGILE_MODULE = "numba.core.serialize"


class Stopped(KeyboardInterrupt):
    """A signal asked the process to end. It unwinds, so that unfinished files are removed."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def status_after(stop: KeyboardInterrupt) -> int:
    """Return the exit status that tells a shell which signal it was."""
    return 128 + (stop.number if isinstance(stop, Stopped) else signal.SIGINT)


def unwind_on_signals() -> None:
    """Make the signals raise `Stopped`. After that, only Ctrl-C can cut the clean-up short.

    A signal that the parent process ignores, as `nohup` does SIGHUP, stays ignored.
    """
    stopping, earlier_hook = False, sys.unraisablehook

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal stopping
        if stopping and number != signal.SIGINT:
            return
        if _is_fragile(frame):
            _send_again(number)
            return
        stopping = True
        raise Stopped(number)

    def stop_all_the_same(lost: Any) -> None:
        """Python drops an exception that is raised in a finalizer, or in a callback from C."""
        nonlocal stopping
        if isinstance(lost.exc_value, Stopped):
            stopping = False
            _send_again(lost.exc_value.number)
        else:
            earlier_hook(lost)

    sys.unraisablehook = stop_all_the_same
    for number in STOP_SIGNALS:
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)


def _is_fragile(frame: FrameType | None) -> bool:
    while frame and frame.f_globals.get("__name__") != _FRAGILE_MODULE:
        frame = frame.f_back
    return frame is not None


def _send_again(number: int) -> None:
    """Have the signal come a moment later. `threading` takes locks, which a handler must not."""
    _thread.start_new_thread(signal_thread, (threading.get_ident(), number))


@contextmanager
def stop_comes_first() -> Iterator[None]:
    """Raise the stop itself in place of an error that it led to, such as a failed import."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__context__
        if cause is None:
            raise
        raise cause from None


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold the signals back until the block ends. Those that are ignored stay so, for children."""
    if threading.current_thread() is not threading.main_thread():  # Only that one gets them.
        yield
        return
    held: list[int] = []
    numbers = [
        each for each in STOP_SIGNALS if signal.getsignal(each) not in (None, signal.SIG_IGN)
    ]
    handlers = [signal.signal(each, lambda number, _: held.append(number)) for each in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
