"""Read numbers aloud in a dictionary's language, by Unicode's CLDR rules and unicode-rbnf."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice, product
from typing import Any

Readings = dict[str, float]  # Each text has a cost, which is 0 for the usual ones.

SIGNS = {  # The dictionary has the words that are for its language.
    "%": (
        *("percent", "per cent", "prozent", "procent", "prosent", "pour cent", "por ciento"),
        *("por cento", "per cento", "процентов", "процента", "процент", "відсотків", "퍼센트"),
    ),
    "$": ("dollars", "dollar", "dólares", "dollari", "долларов", "dolar", "달러"),
    "£": ("pounds", "pound", "pfund", "livres", "libras", "sterline"),
    "€": ("euros", "euro", "евро", "євро"),
    "°": ("degrees", "degree", "grad", "degrés", "grados", "graus", "gradi", "градусов"),
}

_PROBES = (*range(21), *range(30, 101, 10), 1000)
_FEWEST_KNOWN = 6  # of the probes, for a language to be the dictionary's
_RULES = {
    "cardinal": "spellout-(cardinal|numbering(?!-year))",
    "year": ".*-year",
    "ordinal": ".*-ordinal",
}
_ALSO = {  # Usual readings that the rules lack, as changes to theirs.
    "en": {
        r"\bzero\b": "oh",
        r" zero zero$": " o'clock",
        r"^one(?= \w*(red|and|ion)\b)": "a",
        r"^one second$": "a half",
        r"^one fourth$": "a quarter",
        r"^three fourth$": "three quarters",
    }
}
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,])\d{3})(?:\1\d{3})*")
_LONGEST, _LAST_DAY, _MOST = 15, 31, 200  # digits; of a month; readings of a number's parts
_RARE = 2.0


class Numbers:
    """The readings of one language."""

    def __init__(self, language: str) -> None:
        from unicode_rbnf import RbnfEngine

        self._engine: Any = RbnfEngine.for_language(language)
        self._also = _ALSO.get(language.partition("_")[0], {})
        self._spelt = cache(self._spell)

    @classmethod
    def of(cls, is_known: Callable[[str], bool]) -> "Numbers | None":
        """Return those of the language whose numbers a dictionary knows most of, if it has any."""
        from unicode_rbnf import RbnfEngine

        def known(numbers: Numbers) -> int:
            spelt = (numbers._spelt(str(each), "cardinal") for each in _PROBES)
            return sum(any(is_known(t) for t in own if len(t.encode()) > 2) for own in spelt)

        best = max(map(cls, RbnfEngine.get_supported_languages()), key=known)
        return best if known(best) >= _FEWEST_KNOWN else None

    def _spell(self, number: str, kind: str) -> list[str]:
        """Return a number in each gender and case of a kind."""
        found, value = [], number if "." in number else int(number)
        for name, rules in self._engine.rulesets.items():
            if re.match(_RULES[kind], name) and not rules.is_private and "financial" not in name:
                with suppress(Exception):  # It has errors of many types for a rule that it lacks.
                    found.append("".join(self._engine.iter_format_number(value, name)))
        return [text.replace("\xad", "") for text in found if not re.search(r"\d", text)]

    def readings(self, typed: str) -> Readings:
        """Return those of digits, which may have any of `.,:/` between them."""
        typed = "".join(str(unicodedata.decimal(each, each)) for each in typed)
        found: Readings = {}
        for text, cost in self._ways(typed):
            others = (re.sub(old, new, text) for old, new in self._also.items())
            for each in (text, *others):
                found[each] = min(cost, found.get(each, cost))
        return found

    def ordinals(self, typed: str, ending: str) -> list[str]:
        """Return those that letters after a number stand for, as in 21st, 1er and 2º."""
        found = self._spelt(str(int(typed)), "ordinal") if _is_whole(typed) else []
        return [text for text in found if text.endswith(ending)]

    def _ways(self, typed: str) -> Iterator[tuple[str, float]]:
        parts = re.split(r"[.,:/]", typed)
        if _GROUPED.fullmatch(typed):
            yield from self._whole("".join(parts))
        if len(parts) == 1:
            yield from self._plain(typed)
            return
        whole, point = typed[: -len(parts[-1]) - 1], typed[-len(parts[-1]) - 1]
        if point in ".," and (len(parts) == 2 or _GROUPED.fullmatch(whole)):
            yield from self._decimal("".join(parts[:-1]), parts[-1])
        yield from self._in_turn(parts, 1.0)  # a time, a date, a price or a score
        if len(parts) == 2 and not parts[1].strip("0"):
            yield from self._whole(parts[0])
        if len(parts) == 2 and "/" in typed:
            pairs = product(self._whole(parts[0]), self.ordinals(parts[1], ""))
            yield from ((f"{top} {bottom}", 1.0) for (top, _), bottom in pairs)

    def _plain(self, digits: str) -> Iterator[tuple[str, float]]:
        yield from self._whole(digits)
        if len(digits) == 4 and digits[0] != "0":
            yield from ((text, 0.0) for text in self._spelt(digits, "year"))
        if len(digits) in (3, 4):
            yield from self._in_turn([digits[:-2], digits[-2:]], _RARE)
        if len(digits) > 1:
            yield self._digits(digits), _RARE * (digits[0] != "0")
        if _is_whole(digits) and 0 < int(digits) <= _LAST_DAY:
            yield from ((text, _RARE) for text in self.ordinals(digits, ""))

    def _whole(self, digits: str) -> Iterator[tuple[str, float]]:
        spelt = self._spelt(str(int(digits)), "cardinal") if _is_whole(digits) else []
        return ((text, 0.0) for text in spelt)

    def _digits(self, digits: str) -> str:
        return " ".join(text for each in digits for text in self._spelt(each, "cardinal")[:1])

    def _decimal(self, whole: str, fraction: str) -> Iterator[tuple[str, float]]:
        """Yield the digits after the point one by one, and as a number."""
        pairs = zip(self._spelt("7.5", "cardinal"), self._spelt("7", "cardinal"), strict=False)
        points = [text.removeprefix(seven).removesuffix(self._digits("5")) for text, seven in pairs]
        after = [(self._digits(fraction), 0.0), *((t, 1.0) for t, _ in self._whole(fraction))]
        for (before, _), point, (text, cost) in product(self._whole(whole), points[:1], after):
            yield f"{before} {point} {text}", cost
            if not whole.strip("0"):
                yield f"{point} {text}", cost + 1

    def _in_turn(self, parts: list[str], cost: float) -> Iterator[tuple[str, float]]:
        ways = [
            [self._digits(each)] * (each[0] == "0") + [text for text, _ in self._whole(each)][:2]
            for each in parts
        ]
        return ((" ".join(texts), cost) for texts in islice(product(*ways), _MOST))


def _is_whole(typed: str) -> bool:
    return typed.isdecimal() and len(typed) <= _LONGEST
