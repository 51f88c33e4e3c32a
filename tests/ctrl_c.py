"""Press Ctrl-C on a command, in a console or a session of its own, on any system."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

WINDOWS = sys.platform == "win32"


def interrupt(command, *, once):
    """Run a command until a file matches the pattern `once`, and return how it ends."""
    apart = {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {"start_new_session": 1}
    words = [sys.executable, __file__, once, *command]
    return subprocess.run(words, capture_output=True, encoding="utf-8", **apart)


def _be_keyboard(pattern, *command):
    if WINDOWS:  # A process inherits deafness to Ctrl-C, as it does an ignored signal.
        import ctypes

        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
    signal.signal(signal.SIGINT, lambda *_: None)
    child = subprocess.Popen(command, stdout=sys.stdout, stderr=sys.stderr)
    while child.poll() is None and not any(Path().glob(pattern)):
        time.sleep(0.02)
    os.kill(0, signal.CTRL_C_EVENT if WINDOWS else signal.SIGINT)
    status = child.wait()
    return 128 - status if status < 0 else status


if __name__ == "__main__":
    sys.exit(_be_keyboard(*sys.argv[1:]))
