"""Options as frozen dataclasses, from which flags, help and the reference page all come."""

import logging
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, TypeVar, get_args, get_type_hints

from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import ALWAYS, Mode, spelling

log = logging.getLogger(__name__)

T = TypeVar("T")

_LARGEST_WHOLE = 2**60  # Kernels add such numbers in 64 bits.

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
    read_with: Mode = ALWAYS,
    heading: str = "",
) -> T:
    """Declare a field of an `Options` dataclass. The limits are inclusive.

    `read_with` narrows its class's, and `heading` replaces its class's.
    """
    limits = {"choices": choices, "minimum": minimum, "maximum": maximum}
    about = {"help": help, "read_with": read_with, "heading": heading}
    return field(default=default, metadata=limits | about)


def same_as(options: "type[Options]", name: str, **changes: object) -> Any:
    """Declare a field as another class does, but for some arguments of `option`."""
    entry = next(each for each in fields(options) if each.name == name)
    return field(default=entry.default, metadata={**entry.metadata, **changes})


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
    read_with: Mode
    heading: str

    @property
    def spelling(self) -> str:
        """The flag as a user types it, such as `--min-lmwt`."""
        return spelling(self.name)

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
        if (
            isinstance(value, numbers.Integral)
            and abs(int(value)) > _LARGEST_WHOLE
            and self.name != "seed"
        ):
            raise self._refuse(f"{description} of a sensible size", value)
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

    heading: ClassVar[str] = "Other options"  # in a command's help
    read_with: ClassVar[Mode] = ALWAYS  # Outside this mode, giving one of them draws a warning.
    # What the user gave, at any value, and was not warned of. Copies and jobs do not have it.
    _given: ClassVar[frozenset[str]] = frozenset()

    @classmethod
    def implied(cls, given: Mapping[str, object]) -> Mapping[str, object]:
        """Return the defaults that follow from what the user gave, of all a command's options."""
        return {}

    def __post_init__(self) -> None:
        for flag in flags_of(type(self)):
            object.__setattr__(self, flag.name, flag.checked(getattr(self, flag.name)))

    def changed(self) -> list[Flag]:
        """Return the flags whose values are not their defaults."""
        return [flag for flag in flags_of(type(self)) if getattr(self, flag.name) != flag.default]

    def recast(self, kind: "type[O]", **changes: object) -> "O":
        """Return options of another kind, with the values that they share and what was given."""
        shared = {flag.name for flag in flags_of(kind)} & set(vars(self))
        options = kind(**{name: getattr(self, name) for name in shared} | changes)
        object.__setattr__(options, "_given", self._given & shared)
        return options

    def warn_if_given(self, name: str, circumstance: str) -> None:
        """Say that an option has no effect, in a circumstance such as "without final.alimdl"."""
        if name in self._given:
            object.__setattr__(self, "_given", self._given - {name})
            log.warning("%s has no effect %s.", spelling(name), circumstance)


def flags_of(options: type[Options]) -> tuple[Flag, ...]:
    """Describe the fields of an `Options` dataclass."""
    hints = get_type_hints(options)
    flags = []
    for entry in fields(options):
        kinds = set(get_args(hints[entry.name]) or [hints[entry.name]])
        kind, *others = kinds - {type(None)}
        if others or kind not in _KINDS or not entry.metadata:
            raise TypeError(f"{options.__name__}.{entry.name} is not an option() of a plain type")
        about = dict(entry.metadata)
        about["read_with"] = options.read_with & about["read_with"]
        owner = next(each for each in options.__mro__ if entry.name in vars(each))
        about["heading"] = about["heading"] or vars(owner).get("heading", options.heading)
        flags.append(Flag(entry.name, kind, type(None) in kinds, entry.default, **about))
    return tuple(flags)


O = TypeVar("O", bound=Options)


def pick(options: Sequence[Options], kind: type[O]) -> O:
    """Return the one of `options` that is of this kind, or else that kind's defaults."""
    return next((each for each in options if isinstance(each, kind)), None) or kind()


def build_options(
    kinds: Sequence[type[Options]], given: Mapping[str, object], **fixed: object
) -> list[Options]:
    """Build each class from what a user gave, by field name, and warn of what has no effect.

    `fixed` has the values of options that modes mention, and that the caller settles itself.
    """
    flags = [flags_of(kind) for kind in kinds]
    names = [{flag.name for flag in own} for own in flags]
    if unknown := set(given).difference(*names):
        raise InputError(f"There is no option {min(unknown)!r}.")
    built, values = [], dict(fixed)
    for kind, own in zip(kinds, names, strict=True):
        chosen = {**kind.implied({**fixed, **given}), **given}
        options = kind(**{name: chosen[name] for name in own & set(chosen)})
        object.__setattr__(options, "_given", frozenset(own & set(given)))
        values |= {name: getattr(options, name) for name in own}
        built.append(options)
    for options, own_flags in zip(built, flags, strict=True):
        for flag in own_flags:
            if objection := flag.read_with.objection(values):
                options.warn_if_given(flag.name, f"with {objection}")
    return built
