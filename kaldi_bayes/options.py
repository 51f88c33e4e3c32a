"""Options as frozen dataclasses, from which flags, help and the reference page all come."""

import math
import numbers
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, TypeVar, get_args, get_type_hints

from kaldi_bayes.errors import InputError

T = TypeVar("T")

# For each type of option: the values that it accepts, and what to call them in a message.
_KINDS: dict[type, tuple[Any, str]] = {
    bool: (bool, "true or false"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "a string"),
    Path: ((str, os.PathLike), "a path"),
}


def option(
    default: T,
    help: str,
    *,
    choices: Sequence[object] | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
) -> T:
    """Declare a field of an `Options` dataclass. The limits are inclusive."""
    return field(
        default=default,
        metadata={"help": help, "choices": choices, "minimum": minimum, "maximum": maximum},
    )


@dataclass(frozen=True)
class Flag:
    """What is known about one field of an `Options` dataclass."""

    name: str
    kind: type
    optional: bool
    default: object
    help: str
    choices: Sequence[object] | None
    minimum: float | None
    maximum: float | None

    @property
    def spelling(self) -> str:
        """The flag as a user types it, such as `--min-lmwt`."""
        return "--" + self.name.replace("_", "-")

    def parse(self, text: str) -> object:
        """Return the value that `text` spells. An empty text unsets an optional flag."""
        if self.optional and not text:
            return None
        try:
            if self.kind is bool:
                return _BOOLEANS[text.lower()]
            return self.kind(text)
        except (KeyError, ValueError):
            raise self._refuse(_KINDS[self.kind][1], text) from None

    def checked(self, value: Any) -> object:
        """Return `value` as this flag's own type, or raise `InputError`."""
        if value is None and self.optional:
            return None
        accepted, description = _KINDS[self.kind]
        if not isinstance(value, accepted) or isinstance(value, bool) != (self.kind is bool):
            raise self._refuse(description, value)
        value = self.kind(value)
        if self.kind is float and math.isnan(value):
            raise self._refuse(description, value)
        if self.choices is not None and value not in self.choices:
            raise self._refuse("one of " + ", ".join(map(str, self.choices)), value)
        if self.minimum is not None and value < self.minimum:
            raise self._refuse(f"at least {self.minimum}", value)
        if self.maximum is not None and value > self.maximum:
            raise self._refuse(f"at most {self.maximum}", value)
        return value

    def _refuse(self, wanted: str, value: object) -> InputError:
        return InputError(f"{self.spelling} must be {wanted}, not {value!r}")


_BOOLEANS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


@dataclass(frozen=True)
class Options:
    """Base of frozen dataclasses whose fields come from `option`. Bad values raise `InputError`.

    A field is a bool, int, float, str or Path, or one of those `| None`.
    """

    # For options that are not always read: another option's name, then the values that it needs.
    read_with: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for flag in flags_of(type(self)):
            object.__setattr__(self, flag.name, flag.checked(getattr(self, flag.name)))

    def changed(self) -> list[Flag]:
        """Return the flags whose values are not their defaults."""
        return [flag for flag in flags_of(type(self)) if getattr(self, flag.name) != flag.default]


def flags_of(options: type[Options]) -> tuple[Flag, ...]:
    """Describe the fields of an `Options` dataclass."""
    hints = get_type_hints(options)
    flags = []
    for entry in fields(options):
        kinds = set(get_args(hints[entry.name]) or [hints[entry.name]])
        kind, *others = kinds - {type(None)}
        if others or kind not in _KINDS or not entry.metadata:
            raise TypeError(f"{options.__name__}.{entry.name} is not an option() of a plain type")
        flags.append(Flag(entry.name, kind, type(None) in kinds, entry.default, **entry.metadata))
    return tuple(flags)


O = TypeVar("O", bound=Options)


def pick(options: Sequence[Options], kind: type[O]) -> O:
    """Return the one of `options` that is of this kind, or else that kind's defaults."""
    return next((each for each in options if isinstance(each, kind)), None) or kind()


def without_effect(options: Sequence[Options]) -> Iterator[str]:
    """Yield a sentence on each option that was changed, and that the others leave unread."""
    values = {name: value for each in options for name, value in vars(each).items()}
    for each in (each for each in options if each.read_with):
        name, *needed = each.read_with
        if values[name] not in needed:
            for flag in each.changed():
                wanted = " or ".join(needed)
                yield f"{flag.spelling} has no effect with --{name}={values[name]}, only {wanted}."
