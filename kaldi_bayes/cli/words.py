"""Tell options from arguments among words, in the forms that Kaldi accepts."""

import difflib
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import cast

from kaldi_bayes.errors import InputError
from kaldi_bayes.options import Flag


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
        flag = find_flag(name, known)
        if not equals and flag.kind is bool:
            text = rest.popleft() if rest and rest[0].lower() in ("true", "false") else "true"
        elif not equals:
            # A value may start with dashes. But `--cmd $unset --nj 4` has lost its value.
            if not rest or (rest[0] in known and not flag.name.endswith("opts")):
                raise InputError(f"{flag.spelling} needs a value")
            text = rest.popleft()
        value = flag.parse(text)
        values[flag.name] = [*configs_in(values), value] if flag.name == "config" else value
    return values, [*positional, *rest]


def configs_in(values: Mapping[str, object]) -> list[Path]:
    """Return each `--config` file in order. Unlike any other option, a later one adds to those."""
    return [path for path in cast(list[Path | None], values.get("config", [])) if path]


def find_flag(name: str, known: Mapping[str, Flag]) -> Flag:
    """Return the flag that `name` spells, or raise `InputError`."""
    spelling = name.replace("_", "-").lower()
    if spelling not in known:
        raise InputError(f"There is no option {name}.{suggestion(spelling, known)}")
    return known[spelling]
