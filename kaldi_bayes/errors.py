"""The errors that users are meant to see."""

import shlex
from collections.abc import Sequence


class InputError(Exception):
    """A file, option or array cannot be used. The message names it and gives the cause."""


class UtteranceError(InputError):
    """One utterance cannot be used, though the others may be."""


def some_of(names: Sequence[str]) -> str:
    """Return the first few names, for a message."""
    return " ".join(names[:5]) + " ..." * (len(names) > 5)


def command(*words: object) -> str:
    """Return a command line that a user can paste, for a message."""
    return shlex.join(map(str, words))
