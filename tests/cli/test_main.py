import os
import re
import shlex
import subprocess
import sys
from dataclasses import replace

import pytest

from kaldi_bayes import io
from kaldi_bayes.cli import main
from kaldi_bayes.cli.commands import COMMANDS
from kaldi_bayes.cli.parsing import parse
from kaldi_bayes.errors import InputError
from kaldi_bayes.modes import spelling
from kaldi_bayes.process import use_one_thread
from kaldi_bayes.stopping import Stopped
from tests.conftest import ROOT
from tools.write_reference import reference_page


def make_commands_run(monkeypatch, function):
    changed = {name: replace(command, run=function) for name, command in COMMANDS.items()}
    monkeypatch.setattr(main, "COMMANDS", changed)


def test_the_reference_page_is_current():
    page = (ROOT / "docs" / "commands.md").read_text("utf-8")
    assert page == reference_page(), "run tools/write_reference.py"


@pytest.mark.parametrize("name", sorted(COMMANDS))
def test_help_shows_every_flag_and_an_example_that_parses(cli, name):
    command, text = COMMANDS[name], cli(name, "--help").out
    assert all(f"{flag.spelling}=" in text for flag in command.flags)
    assert name in cli("--help").out
    lexer = shlex.shlex(command.example.replace("\\\n", " "), posix=True, punctuation_chars="|&;\n")
    lexer.whitespace, lexer.whitespace_split = " ", True
    words = [*lexer, "\n"]
    start = words.index(name) + 1
    end = next(i for i in range(start, len(words)) if not words[i].strip("|&;\n"))
    parse(command, words[start:end], {})


def test_help_imports_neither_numpy_nor_numba():
    code = (
        "import sys; from kaldi_bayes.cli.main import main; assert main(['--help']) == 0; "
        "assert not {'numpy', 'numba', 'scipy', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)


def test_a_wrong_command_or_no_arguments_fail_with_advice(cli):
    assert "Did you mean score?" in cli("scroe", status=1).err
    assert "Usage: kaldi-bayes score" in cli("score", status=1).err
    assert "Main commands:" in cli(status=1).err


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (InputError("text: bad\nkey"), 1, "ERROR (kaldi-bayes score) text: bad key\n"),
        (OSError(28, "No space", "lat.1.gz"), 1, "ERROR (kaldi-bayes score) lat.1.gz: No space\n"),
        (KeyboardInterrupt(), 130, "ERROR (kaldi-bayes score) Stopped before the end.\n"),
        (Stopped(15), 143, "ERROR (kaldi-bayes score) Stopped before the end.\n"),
        (BrokenPipeError(), 141, ""),
    ],
)
def test_an_error_becomes_one_line_and_a_status(cli, monkeypatch, error, status, line):
    def fail(*arguments):
        raise error

    make_commands_run(monkeypatch, fail)
    assert cli("score", "a", "b", "c", status=status).err == line


def test_a_closed_pipe_ends_the_process_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "kaldi_bayes", "--help"]
    result = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


@pytest.mark.parametrize(
    ("line", "banned"),
    [("score", 0), ("--allow-pipes=false score", 1), ("score --allow-pipes false", 1)],
)
def test_pipes_are_forbidden_on_either_side_of_the_commands_name(cli, monkeypatch, line, banned):
    calls = []
    make_commands_run(monkeypatch, print)
    monkeypatch.setattr(io, "forbid_pipes", lambda: calls.append(1))
    cli(*line.split(), "a", "b", "c")
    assert len(calls) == banned


@pytest.mark.parametrize(("given", "threads"), [({}, "1"), ({"OMP_NUM_THREADS": "4"}, "4")])
def test_blas_gets_one_thread_unless_the_user_chose(monkeypatch, given, threads):
    monkeypatch.setattr(os, "environ", dict(given))
    use_one_thread()
    assert os.environ == {"OMP_NUM_THREADS": threads, "VECLIB_MAXIMUM_THREADS": threads}


def test_the_list_of_commands_leads_with_the_main_ones_and_has_each_once(cli):
    text = cli("--help").out
    assert sorted(re.findall(r"^  ([a-z-]+)  ", text, re.M)) == sorted(COMMANDS)
    assert text.index("Main commands:") < text.index("  rescore ") < text.index("  acc-stats ")


@pytest.mark.parametrize("name", sorted(COMMANDS))
def test_help_has_no_long_list_of_options_and_shows_each_once(cli, name):
    command, text = COMMANDS[name], cli(name, "--help").out
    assert max(map(len, command.sections.values())) <= 12, "give the command its `main` options"
    shown = re.findall(r"^  (--[a-z0-9-]+)=", text, re.M)
    assert sorted(shown[:-2]) == sorted(flag.spelling for flag in command.flags)
    starts = [len(match[0]) for match in re.finditer(r"^ {8,}(?=\S)", text, re.M)]
    assert max(starts, default=0) <= 30, "the meanings are squeezed"
    assert shown[: len(command.main)] == [spelling(each) for each in command.main]
