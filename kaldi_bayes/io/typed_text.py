"""Text that a person typed, in whichever encoding their editor used."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.io.source import stored

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In the order of preference where a judge finds several equally good.
_LEGACY = (
    *("cp1252", "mac-roman", "cp1250", "iso8859-2", "cp1251", "koi8-r", "cp1253", "cp1254"),
    *("cp1255", "cp1256", "cp1257", "cp1258", "cp874", "cp850", "gb18030", "big5", "cp932"),
    *("euc-jp", "cp949", "utf-16-le", "utf-16-be"),
)
_BINARY = re.compile("[\0-\x08]")
_UNSEEN = re.compile("\ufeff|\x1b\\[[0-9;]*m")  # byte-order marks, and a terminal's colours
_NEWLINE = re.compile("\r\n?")


def read_typed(path: Path, judge: Callable[[str], float] = lambda text: 0) -> tuple[str, str]:
    """Return a file's text, and its encoding if that had to be guessed, or raise UtteranceError.

    Unicode is recognised. Of the older encodings, the one whose text `judge` scores highest wins.
    """
    try:
        data = stored(path).read_bytes()
    except OSError as error:
        raise UtteranceError(f"cannot read {path}: {error.strerror}") from None
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if (text := _decoded(data, marked or "utf-8")) is not None:
        return text, ""
    if not marked and 4 * data.count(0) < len(data):  # Too few for UTF-16, these are padding.
        text = _decoded(data.replace(b"\0", b" "), "utf-8")
        if text is not None:
            return text, ""
    names: tuple[str, ...] = () if marked else _LEGACY
    if b"\0" in data and not marked:  # In UTF-16, a space or a Latin letter has one such byte.
        names = ("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be",)
    texts = {name: text for name in names if (text := _decoded(data, name)) is not None}
    if not texts:
        raise UtteranceError(f"{path} is not plain text, or is damaged. Save it as UTF-8 text")
    best = max(texts, key=lambda name: judge(texts[name]))
    return texts[best], "" if b"\0" in data else best


def _decoded(data: bytes, encoding: str) -> str | None:
    with suppress(UnicodeError):
        if not _BINARY.search(text := data.decode(encoding).rstrip("\0\x1a")):
            return _UNSEEN.sub("", _NEWLINE.sub("\n", text))
    return None
