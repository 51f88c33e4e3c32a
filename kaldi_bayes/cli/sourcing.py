"""Run a config file that is a shell script, as Kaldi's `parse_options.sh` does."""

import os
import re
import shlex
import subprocess
from collections.abc import Mapping
from pathlib import Path

from kaldi_bayes.errors import InputError, ending
from kaldi_bayes.io.inputs import open_input
from kaldi_bayes.io.pipes import check_commands_allowed
from kaldi_bayes.io.source import located
from kaldi_bayes.io.text import to_bytes, to_str
from kaldi_bayes.system import find_bash

_END = "the end"
_NO_SUCH_COMMAND = 127
# The text comes on standard input, and what it prints goes to standard error. As in Kaldi, a status
# other than 0 is no fault: a last line such as `[ -n "$WIDE" ] && beam=20` is often false.
_SCRIPT = f"""
_text=$(cat)
"$BASH" -n -c "$_text" "$0" || exit
_show() {{ for _name in $(compgen -v); do printf '%s=%s\\0' "$_name" "${{!_name-}}"; done; }}
eval "$1" && set -- && _show && printf '\\0'
. /dev/fd/3 3<<<"$_text" >&2 </dev/null
_status=$?
unset IFS && _show && printf '\\0%s' '{_END}'
exit "$_status"
"""


def variables_set_by(path: Path, start: Mapping[str, str]) -> dict[str, str]:
    """Return the lower-case variables that the script changes, when it begins with `start`."""
    with located(path):
        check_commands_allowed()
        if not find_bash():
            raise InputError("this is a shell script, and bash cannot be run. Use --name=value")
        with open_input(path) as source:
            text = b"\n".join(b"".join(iter(source.take_some, b"")).splitlines())
        settings = to_bytes(" ".join(f"{name}={shlex.quote(start[name])}" for name in start))
        try:
            words = [b"bash", b"-c", _SCRIPT.encode(), os.fsencode(path), settings]
            done = subprocess.run(words, input=text, stdout=subprocess.PIPE)
        except OSError as error:
            raise InputError(f"this is a shell script, and bash cannot be run: {error}") from None
        *listings, last = to_str(done.stdout).split("\0\0")
        if last != _END:
            raise InputError(f"bash {ending(done.returncode)} before the end of this script")
    before, after = (
        {name: value for name, _, value in (entry.partition("=") for entry in each.split("\0"))}
        for each in listings
    )
    # A value that it sets outright counts as given, even if that is the one that it began with.
    outright = set(re.findall(r"^(?:export +)?(\w+)=", to_str(text), re.MULTILINE))
    changed = {
        name: value
        for name, value in after.items()
        if name[:1].islower() and (value != before.get(name) or name in outright)
    }
    if done.returncode == _NO_SUCH_COMMAND and not changed:
        raise InputError(f"{path}: expected --name=value lines, or shell variables such as beam=11")
    return changed
