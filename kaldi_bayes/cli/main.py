"""The program: choose a command, run it, and turn what goes wrong into a line and a status."""

import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NoReturn

from kaldi_bayes import system
from kaldi_bayes.cli.commands import COMMANDS
from kaldi_bayes.cli.manual import command_help, program_help
from kaldi_bayes.cli.parsing import UsageError, parse
from kaldi_bayes.cli.words import split_words, suggestion
from kaldi_bayes.errors import InputError, describe
from kaldi_bayes.options import flags_of
from kaldi_bayes.process import logging_to, use_one_thread
from kaldi_bayes.settings.commands import PROGRAM, CommonOptions
from kaldi_bayes.stopping import status_after, stop_comes_first, unwind_on_signals

log = logging.getLogger(__name__)

_HELP = {"--help", "-h"}


def program() -> NoReturn:
    """Be the `kaldi-bayes` process."""
    use_one_thread()
    unwind_on_signals()
    system.prepare_streams()
    # Numba's imports make many objects that last. Do not search them for garbage again and again
    # as they load, nor at the exit.
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    status = main(sys.argv[1:])
    gc.freeze()
    try:
        sys.stdout.flush()
    except OSError:  # Already reported. Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if status == 128 + signal.SIGINT:
        system.die_of_interrupt()
    sys.exit(status)


def main(words: Sequence[str]) -> int:
    """Run a command line, without the program's name, and return its exit status."""
    with ExitStack() as logs:
        logs.enter_context(logging_to(logging.StreamHandler(), PROGRAM))
        try:
            with stop_comes_first():
                status = _dispatch(words, logs)
                sys.stdout.flush()
        except (InputError, OSError, MemoryError) as error:
            if system.is_closed_pipe(error):
                return system.BROKEN_PIPE_STATUS
            log.error("%s", describe(error))
            return 1
        except KeyboardInterrupt as stop:
            log.error("Stopped before the end.")
            return status_after(stop)
        return status


def _dispatch(words: Sequence[str], logs: ExitStack) -> int:
    if words and words[0] in _HELP:
        print(program_help(), end="")
        return 0
    if words and words[0] == "--version":
        print(PROGRAM, _version())
        return 0
    earlier, rest = split_words(words, flags_of(CommonOptions), options_first=True)
    if not rest:
        print(program_help(), end="", file=sys.stderr)
        return 1
    name, *rest = rest
    if name not in (names := sorted(COMMANDS)):
        near = suggestion(name.removesuffix(".sh"), names)
        raise InputError(f"There is no command {name}.{near} See {PROGRAM} --help.")
    logs.enter_context(logging_to(logging.StreamHandler(), f"{PROGRAM} {name}"))

    command = COMMANDS[name]
    if _HELP.intersection(rest[: rest.index("--")] if "--" in rest else rest):
        print(command_help(name, command), end="")
        return 0
    try:
        arguments = parse(command, rest, earlier)
    except UsageError as error:
        if rest:
            raise InputError(f"{error}. Usage: {command.usage(name)}") from None
        print(command_help(name, command), end="", file=sys.stderr)
        return 1
    from kaldi_bayes.jobs import whole_run

    with whole_run(name):
        command.run(*arguments)
    return 0


def _version() -> str:
    from importlib import metadata

    try:
        return metadata.version(PROGRAM)
    except metadata.PackageNotFoundError:
        return "(not installed)"
