"""All that differs between Windows and POSIX systems: signals, locks, files and child processes."""

import errno
import io
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

BROKEN_PIPE_STATUS = 128 + 13  # What a shell reports after SIGPIPE, which Windows lacks.
GRACE_SECONDS = 3  # How long processes have to end, once they are asked to.

if sys.platform == "win32":
    import ctypes
    import msvcrt

    STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGBREAK
    ERASE_LINE = "\n"  # An older console would print an escape code as it stands.
    OPEN_FILES_CAN_GO = False
    HAS_SH = False

    _LOCKED_BYTE = 1 << 30  # No one else can read a locked byte, so it lies beyond the contents.
    _SECONDS_FOR_SCANNERS = 2
    _seeking = threading.Lock()

    def signal_thread(thread: int, number: int) -> None:
        """Send a signal to the main thread, from another one."""
        signal.raise_signal(number)

    def die_of_interrupt() -> None:
        """Do nothing: Windows has only the exit status to tell of Ctrl-C."""

    def prepare_streams() -> None:
        """Write UTF-8 to files and pipes, whose code page would not hold most scripts."""
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")

    def is_closed_pipe(error: BaseException) -> bool:
        """Say whether a write failed because its reader has gone."""
        if not isinstance(error, OSError) or error.filename or error.winerror:
            return isinstance(error, BrokenPipeError)
        return error.errno in (errno.EPIPE, errno.EINVAL)

    def lock(descriptor: int) -> None:
        """Lock a file until it is closed, or raise `BlockingIOError`."""
        os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError(errno.EAGAIN, "the file is locked") from None
        finally:
            os.lseek(descriptor, 0, os.SEEK_SET)

    def pread(descriptor: int, size: int, offset: int) -> bytes:
        """Read at an offset, and leave the file's position as it was."""
        with _seeking:
            position = os.lseek(descriptor, 0, os.SEEK_CUR)
            try:
                os.lseek(descriptor, offset, os.SEEK_SET)
                return os.read(descriptor, size)
            finally:
                os.lseek(descriptor, position, os.SEEK_SET)

    def replace(source: Path, target: Path) -> None:
        """Rename a file over another. A virus scanner may hold either for a moment."""
        deadline = time.monotonic() + _SECONDS_FOR_SCANNERS
        while time.monotonic() < deadline:
            with suppress(PermissionError):
                return os.replace(source, target)
            time.sleep(0.02)
        os.replace(source, target)

    def private_folder(name: str) -> Path | None:
        """Return None, since a folder's mode does not show who else may write there."""
        return None

    def memory_limits() -> list[int]:
        """Return the machine's memory, in bytes."""
        import psutil

        return [psutil.virtual_memory().total]

    def join_words(words: Sequence[str]) -> str:
        """Return a command line for the system's shell."""
        return subprocess.list2cmdline(words)

    def in_directory(directory: str, command: str) -> str:
        """Return a shell command that runs another in a directory."""
        return f'pushd "{directory}" && {command}'

    class Guard:
        """A job object. Windows ends its processes, and theirs, when this process dies."""

        def __init__(self, temporary: Sequence[Path] = ()) -> None:
            self._job = _kernel32("CreateJobObjectW", None, None)
            limits = (ctypes.c_uint32 * 36)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of 64 bits
            limits[4] = 0x2000  # LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
            _kernel32("SetInformationJobObject", self._job, 9, limits, ctypes.sizeof(limits))

        def start(self, words: Any, **settings: Any) -> "subprocess.Popen[bytes]":
            """Start a process that Ctrl-C does not reach. It waits until it is in the job."""
            import psutil

            flags = subprocess.CREATE_NEW_PROCESS_GROUP | 0x4  # CREATE_SUSPENDED
            if "stderr" in settings:  # It needs no console, and a notebook has none to share.
                flags |= subprocess.CREATE_NO_WINDOW
            child = subprocess.Popen(words, creationflags=flags, **settings)
            try:
                handle = ctypes.c_void_p(child._handle)  # type: ignore[attr-defined]
                _kernel32("AssignProcessToJobObject", self._job, handle)
                psutil.Process(child.pid).resume()
            except BaseException:
                child.kill()
                raise
            return child

        def ask_to_end(self) -> None:
            """End the processes at once: no signal can ask them."""
            _kernel32("TerminateJobObject", self._job, 128 + signal.SIGTERM)

        def close(self) -> None:
            """Kill the processes, and wait until they have let go of their files."""
            self.ask_to_end()
            counts = (ctypes.c_uint32 * 12)()  # JOBOBJECT_BASIC_ACCOUNTING_INFORMATION
            deadline = time.monotonic() + GRACE_SECONDS
            while time.monotonic() < deadline:
                _kernel32("QueryInformationJobObject", self._job, 1, counts, 4 * len(counts), None)
                if not counts[10]:  # ActiveProcesses
                    break
                time.sleep(0.02)
            _kernel32("CloseHandle", self._job)

    def _kernel32(name: str, *arguments: object) -> ctypes.c_void_p:
        function = ctypes.WinDLL("kernel32", use_last_error=True)[name]
        if not (result := function(*arguments)):  # A handle has 32 bits that matter.
            raise ctypes.WinError(ctypes.get_last_error())
        return ctypes.c_void_p(result)

    @contextmanager
    def shell(command: str, **streams: Any) -> Iterator["subprocess.Popen[bytes]"]:
        """Start a command with `cmd.exe`. All its processes end on the way out."""
        with closing(Guard()) as guard:
            yield guard.start(command, shell=True, **streams)

else:
    import fcntl
    import resource

    STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    ERASE_LINE = "\r\033[K"
    OPEN_FILES_CAN_GO = True  # A file can be removed or replaced while a process has it open.
    HAS_SH = True

    _GUARD = (
        "trap '' TERM HUP; echo; read -r _; "
        f'rm -f -- "$@"; kill -s TERM 0; sleep {GRACE_SECONDS}; kill -s KILL 0'
    )

    signal_thread = signal.pthread_kill
    pread = os.pread
    replace = os.replace
    join_words = shlex.join

    def die_of_interrupt() -> None:
        """End by SIGINT. A shell script stops only if its child dies of the signal."""
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)

    def prepare_streams() -> None:
        """Do nothing: the locale chooses the encoding."""

    def is_closed_pipe(error: BaseException) -> bool:
        """Say whether a write failed because its reader has gone."""
        return isinstance(error, BrokenPipeError)

    def lock(descriptor: int) -> None:
        """Lock a file until it is closed, or raise `BlockingIOError`."""
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def private_folder(name: str) -> Path | None:
        """Make a folder in `$TMPDIR` for this user. Return it only if it is closed to others."""
        folder = Path(tempfile.gettempdir()) / f"{name}-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None

    def memory_limits() -> list[int]:
        """Return the machine's memory, and `ulimit -v` or else -1, in bytes."""
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return [machine, resource.getrlimit(resource.RLIMIT_AS)[0]]

    def in_directory(directory: str, command: str) -> str:
        """Return a shell command that runs another in a directory."""
        return f"cd {shlex.quote(directory)} || exit; {command}"

    class Guard:
        """A shell that leads a process group, and ends it when this process dies.

        It waits on a pipe, which closes even after SIGKILL, when none of our own code can run.
        It then removes the `temporary` files too.
        """

        def __init__(self, temporary: Sequence[Path] = ()) -> None:
            self._leader = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD, "kaldi-bayes-guard", *temporary],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                preexec_fn=os.setpgrp,
            )
            assert self._leader.stdout is not None
            self._leader.stdout.readline()  # From here on, it survives the group's SIGTERM.

        def start(self, words: Any, **settings: Any) -> "subprocess.Popen[bytes]":
            """Start a process in the group."""
            leader = self._leader.pid
            return subprocess.Popen(words, preexec_fn=lambda: os.setpgid(0, leader), **settings)

        def ask_to_end(self) -> None:
            """Send the processes SIGTERM."""
            _signal_group(self._leader.pid, signal.SIGTERM)

        def close(self) -> None:
            """Kill the processes."""
            _signal_group(self._leader.pid, signal.SIGKILL)
            self._leader.communicate()

    def _signal_group(leader: int, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, number)

    @contextmanager
    def shell(command: str, **streams: Any) -> Iterator["subprocess.Popen[bytes]"]:
        """Start a command. If it has not been waited for on the way out, kill its processes."""
        words = [bash, "-o", "pipefail"] if (bash := find_bash()) else ["/bin/sh"]
        process = subprocess.Popen([*words, "-c", command], start_new_session=True, **streams)
        try:
            yield process
        finally:
            if process.returncode is None:
                _signal_group(process.pid, signal.SIGKILL)


def find_bash() -> str | None:
    """Return the shell of Kaldi's recipes. On Windows, `bash` is often WSL's, with other files."""
    return shutil.which("bash") if HAS_SH else None
