"""Turn a command line into arguments and options, in the forms that Kaldi accepts."""

import difflib
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from kaldi_bayes.cli.command import Argument, Command, CommonOptions
from kaldi_bayes.errors import InputError
from kaldi_bayes.options import Flag, Options, flags_of

T = TypeVar("T", bound=Options)


class UsageError(InputError):
    """The positional arguments do not fit the command."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, if one is near."""
    return "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(word, known, 1))


def split_words(
    words: Sequence[str], flags: Iterable[Flag], *, options_first: bool = False
) -> tuple[dict[str, object], list[str]]:
    """Return the options' values by field name, and the remaining words.

    With `options_first`, everything from the first positional word on remains.
    """
    known = {flag.spelling: flag for flag in flags}
    values: dict[str, object] = {}
    positional: list[str] = []
    rest = deque(words)
    while rest:
        word = rest.popleft()
        if word == "--":
            break
        if not word.startswith("--"):
            positional.append(word)
            if options_first:
                break
            continue
        name, equals, text = word.partition("=")
        flag = _find(name, known)
        if not equals and flag.kind is bool:
            text = rest.popleft() if rest and rest[0].lower() in ("true", "false") else "true"
        elif not equals:
            if not rest or rest[0].startswith("--"):
                raise InputError(f"{flag.spelling} needs a value")
            text = rest.popleft()
        values[flag.name] = flag.parse(text)
    return values, [*positional, *rest]


def parse(
    command: Command, words: Sequence[str], earlier: Mapping[str, object]
) -> tuple[CommonOptions, list[object]]:
    """Return the common options, and what to pass to `command.run`.

    `earlier` holds the values of options that stood before the command's name.
    """
    flags = (*command.flags, *flags_of(CommonOptions))
    given, positional = split_words(words, flags)
    values = {**earlier, **given}
    if isinstance(config := values.get("config"), Path):
        values = {**_read_config(config, flags), **values}

    options = [_build(each, values) for each in command.options]
    return _build(CommonOptions, values), [*_bind(command.arguments, positional), *options]


def _build(options: type[T], values: Mapping[str, object]) -> T:
    names = (flag.name for flag in flags_of(options))
    return options(**{name: values[name] for name in names if name in values})


def _find(name: str, known: Mapping[str, Flag]) -> Flag:
    spelling = name.replace("_", "-").lower()
    if spelling not in known:
        raise InputError(f"There is no option {name}.{suggestion(spelling, known)}")
    return known[spelling]


def _read_config(path: Path, flags: Sequence[Flag]) -> dict[str, object]:
    from kaldi_bayes.io import read_options

    words = read_options(path)
    try:
        values, others = split_words(words, flags)
        if others:
            raise InputError(f"expected --name=value, not {others[0]!r}")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if "config" in values:
        raise InputError(f"{path}: one file of options cannot name another with --config")
    return values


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
