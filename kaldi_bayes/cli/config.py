"""Read a `--config` file: a Kaldi program's `--name=value` lines, or a script's `name=value`."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from kaldi_bayes.cli.words import find_flag, split_words, suggestion
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.text import read_lines, to_str
from kaldi_bayes.modes import spelling
from kaldi_bayes.options import Flag

log = logging.getLogger(__name__)

_VARIABLE = re.compile(r"[A-Za-z_]\w*(?==)")
_NAME = re.compile(r"(--[^\s=#]+)(=\s*|\s+(?=[^\s#])(?!--))")
_QUOTED = re.compile(r"""(["'])(.*?)\1(?![^\s#])""")
_WORD = re.compile(r"[^\s#]*")


def read_config(path: Path, flags: Sequence[Flag]) -> dict[str, object]:
    """Return the file's values by field name."""
    known = {flag.spelling: flag for flag in flags}
    values: dict[str, object] = {}
    for number, data in read_lines(path):
        line = to_str(data)
        if variable := _VARIABLE.match(line):
            # Several of Kaldi's scripts share one such file, so a name of another's is no error.
            if (name := spelling(variable[0])) not in known:
                near = suggestion(name, known)
                log.warning("%s, line %d: %s matches no option.%s", path, number, variable[0], near)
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
