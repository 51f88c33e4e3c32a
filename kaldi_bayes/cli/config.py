"""Read a `--config` file: a Kaldi program's `--name=value` lines, or a script's variables."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from kaldi_bayes.cli.sourcing import variables_set_by
from kaldi_bayes.cli.words import find_flag, split_words, suggestion
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.source import located
from kaldi_bayes.io.text import read_lines, to_str
from kaldi_bayes.modes import spelling, spelt
from kaldi_bayes.options import Flag

log = logging.getLogger(__name__)

_VARIABLE = re.compile(r"[A-Za-z_]\w*(?==)")
# One assignment in which the shell would expand nothing, and perhaps a comment.
_PLAIN = re.compile(
    r"""[A-Za-z_]\w*= \s* ( '[^']*' | "[^"$`\\]*" | (?![^\s\#]*\s+\w+=) [^'"$`\\;&|<>()~#]* )
    \s* (\#.*)?""",
    re.VERBOSE,
)
_NAME = re.compile(r"(--[^\s=#]+)(=\s*|\s+(?=[^\s#])(?!--))")
_QUOTED = re.compile(r"""(["'])(.*?)\1(?![^\s#])""")
_WORD = re.compile(r"[^\s#]*")


def read_config(
    path: Path, flags: Sequence[Flag], earlier: Mapping[str, object]
) -> dict[str, object]:
    """Return the file's values by field name. A script can read those of `earlier` files."""
    known = {flag.spelling: flag for flag in flags}
    lines = {number: to_str(data) for number, data in read_lines(path) if data[:1] != b"#"}
    scripted = [line for line in lines.values() if not _PLAIN.fullmatch(line)]
    if scripted and not scripted[0].startswith("--"):
        start = {flag.name: spelt(earlier.get(flag.name, flag.default)) for flag in flags}
        variables = variables_set_by(path, start).items()
        with located(path):
            return {
                name: known[spelling(name)].parse(text)
                for name, text in variables
                if _is_option(name, known, str(path)) and name != "config"
            }
    values: dict[str, object] = {}
    for number, line in lines.items():
        if variable := _VARIABLE.match(line):
            if not _is_option(variable[0], known, f"{path}, line {number}"):
                continue
            line = "--" + line
        try:
            found, others = split_words(list(_words(line, known)), flags)
            if others:
                raise InputError(f"expected --name=value, not {others[0]!r}")
            if "config" in found:
                raise InputError("one file of options cannot name another with --config")
        except InputError as error:
            raise InputError(f"{path}: {error} (line {number})") from None
        values |= found
    return values


def _is_option(variable: str, known: Mapping[str, Flag], place: str) -> bool:
    """Several of Kaldi's scripts share one file, so a name of another's is only warned of."""
    if (name := spelling(variable)) not in known:
        log.warning("%s: %s matches no option.%s", place, variable, suggestion(name, known))
    return name in known


def _words(line: str, known: Mapping[str, Flag]) -> Iterator[str]:
    """Split a line. As in Kaldi, a value runs to the end of the line or to a `#`.

    Other options may follow a value that is quoted, or that can only be one word.
    """
    while (line := line.lstrip()) and not line.startswith("#"):
        prefix = ""
        if named := _NAME.match(line):
            flag, prefix, line = find_flag(named[1], known), f"{named[1]}=", line[named.end() :]
            if quoted := _QUOTED.match(line):
                yield prefix + quoted[2]
                line = line[quoted.end() :]
                continue
            if flag.kind in (str, Path) and not flag.choices:
                yield prefix + line.partition("#")[0].rstrip()
                return
            if line.startswith("--"):  # The value is empty.
                yield prefix
                continue
        word = _WORD.findall(line)[0]
        yield prefix + word
        line = line[len(word) :]
