"""Kaldi's rspecifiers and wspecifiers."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.errors import InputError

_READ_OPTIONS = {"b", "t", "o", "no", "s", "ns", "cs", "ncs", "p", "np", "bg"}
_WRITE_OPTIONS = {"b", "t", "f", "nf", "p"}
_OPPOSITES = {"b": "t", "no": "o", "ns": "s", "ncs": "cs", "np": "p", "nf": "f"}


@dataclass(frozen=True)
class Specifier:
    """A table's files and option letters. A `Path` is a plain file, and a string an xfilename."""

    ark: str | Path | None = None
    scp: str | Path | None = None
    options: frozenset[str] = frozenset()


def _mended(kinds: list[str], name: str, forms: list[list[str]]) -> str:
    """Return the specifier that a wrong one most likely stands for."""
    names = name.split(",", len(kinds) - 1) if kinds else [name]
    kinds = kinds or ["scp" if name.endswith(".scp") else "ark"]
    files = dict(zip(kinds, names, strict=False))
    form = max((form for form in forms if set(form) <= set(files)), key=len)
    return f"{','.join(form)}:{','.join(files[kind] for kind in form)}"


def _parse(text: str, what: str, allowed: set[str], forms: list[list[str]]) -> Specifier:
    prefix, colon, name = text.partition(":")
    letters = [letter.strip() for letter in prefix.split(",")]
    kinds = [letter for letter in letters if letter in ("ark", "scp")]
    if not colon or kinds not in forms:
        examples = " or ".join(",".join(form) + ":" for form in forms)
        mended = _mended(kinds, name, forms) if colon and kinds else _mended([], text, forms)
        raise InputError(f"{text}: {what} starts with {examples}, as in {mended}")
    options: set[str] = set()
    for letter in letters:
        if letter in _OPPOSITES and letter in allowed:
            options.discard(_OPPOSITES[letter])
        elif letter in allowed:
            options.add(letter)
        elif letter not in kinds:
            raise InputError(f"{text}: {letter!r} is not an option of {what}")
    names = name.split(",", len(kinds) - 1)
    if len(names) != len(kinds):
        raise InputError(f"{text}: ark,scp takes two files, as in ark,scp:feats.ark,feats.scp")
    files = dict(zip(kinds, names, strict=True))
    return Specifier(files.get("ark"), files.get("scp"), frozenset(options))


def parse_rspecifier(rspecifier: str | Path | Specifier) -> Specifier:
    """Parse an rspecifier. A `Path` is an scp file if so named, or else an archive."""
    if isinstance(rspecifier, Path):
        return Specifier(scp=rspecifier) if rspecifier.suffix == ".scp" else Specifier(rspecifier)
    if isinstance(rspecifier, Specifier):
        return rspecifier
    return _parse(rspecifier, "an rspecifier", _READ_OPTIONS, [["ark"], ["scp"]])


def parse_wspecifier(wspecifier: str | Path | Specifier) -> Specifier:
    """Parse a wspecifier. A `Path` is a binary archive."""
    if isinstance(wspecifier, Path):
        return Specifier(wspecifier)
    if isinstance(wspecifier, Specifier):
        return wspecifier
    return _parse(wspecifier, "a wspecifier", _WRITE_OPTIONS, [["ark"], ["scp"], ["ark", "scp"]])
