"""Turn a command line into what a command's run function takes."""

import errno
import logging
import os
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path

from kaldi_bayes.cli.words import configs_in, split_words
from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import spelling
from kaldi_bayes.options import Flag, build_options, flags_of
from kaldi_bayes.settings.commands import Argument, Command, CommonOptions

log = logging.getLogger(__name__)


class UsageError(InputError):
    """The positional arguments do not fit the command."""


def parse(command: Command, words: Sequence[str], earlier: Mapping[str, object]) -> list[object]:
    """Follow the common options, and return what to pass to `command.run`.

    `earlier` holds the values of options that stood before the command's name.
    """
    flags = (*command.flags, *flags_of(CommonOptions))
    given, positional = split_words(command.translate(words), flags)
    configs = [*configs_in(earlier), *configs_in(given)]
    values = {**earlier, **given, "config": None}
    if configs or values.get("allow_pipes") is False:
        values = _with_configs(values, configs, flags)

    arguments = _bind(command.arguments, positional)
    _refuse_loops([*arguments, *values.values()])
    for name, reason in command.no_effect.items():
        if values.pop(name, None):
            log.warning("%s has no effect. %s", spelling(name), reason)
    options = build_options((*command.options, CommonOptions), values)
    return [*arguments, *options[:-1]]


def _refuse_loops(values: Sequence[object]) -> None:
    """Refuse a path through a loop of links, on which `Path.resolve` raises RuntimeError."""
    for path in (each for each in values if isinstance(each, Path)):
        try:
            os.stat(path)
        except OSError as error:
            if error.errno == errno.ELOOP:
                raise InputError(f"{path}: {error.strerror}") from None


def _with_configs(
    given: Mapping[str, object], configs: Sequence[Path], flags: Sequence[Flag]
) -> dict[str, object]:
    """Add what the files set, from left to right. Forbid pipes as soon as anything asks for it."""
    from kaldi_bayes.cli.config import read_config  # These import numpy.
    from kaldi_bayes.io import forbid_pipes

    values: dict[str, object] = {}
    for path in (*configs, None):
        if {**values, **given}.get("allow_pipes") is False:
            forbid_pipes()
        if path is not None:
            values |= read_config(path, flags, values)
    return {**values, **given}


def _bind(arguments: Sequence[Argument], words: Sequence[str]) -> list[object]:
    """Share `words` among `arguments`: one for each that is required, the rest from the left."""
    spare = len(words) - sum(not argument.optional for argument in arguments)
    rest = deque(words)
    bound: list[object] = []
    if spare < 0:
        raise UsageError(f"Too few arguments: got {len(words)}")
    for argument in arguments:
        extra = spare if argument.repeated else min(spare, int(argument.optional))
        spare -= extra
        texts = [rest.popleft() for _ in range(extra + (not argument.optional))]
        if argument.kind is Path and "" in texts:
            raise UsageError(f"<{argument.name}> is empty")
        values = [argument.kind(text) for text in texts]
        bound.append(values if argument.repeated else next(iter(values), None))
    if rest:
        raise UsageError(f"Too many arguments: got {len(words)}")
    return bound
