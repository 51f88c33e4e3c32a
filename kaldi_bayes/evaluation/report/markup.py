"""Build HTML and SVG in which every string stays text."""

import html
import re
from collections.abc import Iterable

# Controls, direction overrides, what XML forbids, and bytes that were not UTF-8.
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


class Markup(str):
    """A string that is already markup. Any other is escaped on its way into an element."""


def escape(text: object) -> str:
    """Return `text` as markup, with an escape such as \\xe9 for what cannot be shown."""
    if isinstance(text, Markup):
        return text
    return html.escape(_UNPRINTABLE.sub(_spelt_out, str(text)))


def _spelt_out(match: re.Match[str]) -> str:
    code = ord(match[0])
    code -= 0xDC00 * (0xDC80 <= code <= 0xDCFF)  # The byte that `to_str` kept.
    return f"\\x{code:02x}" if code < 256 else f"\\u{code:04x}"


def join(parts: Iterable[object]) -> Markup:
    """Return the parts end to end."""
    return Markup("".join(map(escape, parts)))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """Return an element. `class_` spells class, `font_size` font-size, and None is left out."""
    spelt = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(_short(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{spelt}>{join(children)}</{name}>")


def _short(value: object) -> object:
    return round(value, 2) if isinstance(value, float) else value
