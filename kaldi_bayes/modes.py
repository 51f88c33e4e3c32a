"""The modes in which an option is read, such as `when("method", "ml") & unless("step", 0)`."""

from collections.abc import Mapping
from dataclasses import dataclass


def spelling(name: str) -> str:
    """Return an option's name as a user types it, such as `--min-lmwt`."""
    return "--" + name.replace("_", "-")


def spelt(value: object) -> str:
    """Return an option's value as a user types it."""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


@dataclass(frozen=True)
class _Term:
    name: str
    values: tuple[object, ...]
    wanted: bool  # whether the option must have one of the values, or none of them

    def __str__(self) -> str:
        flag, values = spelling(self.name), " or ".join(map(spelt, self.values))
        if self.values == (None,):
            return f"no {flag}" if self.wanted else flag
        return f"{flag}={values}" if self.wanted else f"another {flag}"


@dataclass(frozen=True)
class Mode:
    """A condition on options. Combine those from `when` and `unless` with `&` and `|`.

    A part that is about an option which the command lacks is left out.
    """

    clauses: tuple[tuple[_Term, ...], ...] = ()  # Each must have a term that holds.

    def __and__(self, other: "Mode") -> "Mode":
        return Mode(self.clauses + other.clauses)

    def __or__(self, other: "Mode") -> "Mode":
        return Mode(tuple(mine + theirs for mine in self.clauses for theirs in other.clauses))

    def holds(self, **values: object) -> bool:
        """Return whether options with these values are in the mode."""
        return self.objection(values) is None

    def objection(self, values: Mapping[str, object]) -> str | None:
        """Return the values that are outside the mode, and what would mend that, if any are."""
        for clause in self.clauses:
            terms = [term for term in dict.fromkeys(clause) if term.name in values]
            if terms and all((values[t.name] in t.values) != t.wanted for t in terms):
                found = dict.fromkeys(_found(t.name, values[t.name]) for t in terms)
                return f"{' and '.join(found)}. It needs {', or '.join(map(str, terms))}"
        return None


def _found(name: str, value: object) -> str:
    return f"no {spelling(name)}" if value is None else f"{spelling(name)}={spelt(value)}"


ALWAYS = Mode()


def when(name: str, *values: object) -> Mode:
    """Return the mode in which an option has one of these values."""
    return Mode(((_Term(name, values, True),),))


def unless(name: str, *values: object) -> Mode:
    """Return the mode in which an option has none of these values."""
    return Mode(((_Term(name, values, False),),))
