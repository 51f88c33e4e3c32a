import shlex
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes.cli.parsing import parse
from kaldi_bayes.errors import InputError
from kaldi_bayes.settings.commands import Argument, Command
from kaldi_bayes.settings.jobs import JobOptions
from tests.test_options import Sample

IN = Argument("in", "An rspecifier.", str)


def parsed(line, *arguments):
    command = Command("Try.", arguments or (IN,), "", (Sample, JobOptions), print)
    return parse(command, shlex.split(line), {})


@pytest.mark.parametrize(
    "line",
    [
        "--num-iters=3 --skip --stage=-1 --cmd='queue.pl --mem=2G' -",
        "--num_iters 3 --skip true --stage -1 --cmd 'queue.pl --mem=2G' -",
        "--num-iters=9 --skip - --stage -1 --num-iters 3 --cmd 'queue.pl --mem=2G'",
        "--num-iters 3 --skip=T --stage -1 --transform-dir '' --cmd 'queue.pl --mem=2G' -- -",
    ],
)
def test_kaldis_forms_all_mean_the_same(line):
    jobs = JobOptions(stage=-1, cmd="queue.pl --mem=2G")
    assert parsed(line) == ["-", Sample(num_iters=3, skip=True), jobs]


def test_the_command_line_overrides_a_config_file_wherever_it_stands(tmp_path):
    config = tmp_path / "a.conf"
    config.write_bytes(b"# comment\r\n--num_iters=5 # five\r\n--method=map\r\n\r\n--skip")
    options = parsed(f"--num-iters=3 --config '{config}' x")[1]
    assert options == Sample(num_iters=3, method="map", skip=True)
    config.write_text("--beam=6\n")
    with pytest.raises(InputError, match=r"a\.conf: There is no option --beam"):
        parsed(f"--config '{config}' x")


@pytest.mark.parametrize(
    ("text", "cmd", "nj"),
    [
        ("--cmd=queue.pl --mem 2G  # why", "queue.pl --mem 2G", 0),
        ("--cmd= queue.pl --config conf/q.conf\n--nj= 2", "queue.pl --config conf/q.conf", 2),
        ("--nj 2 --cmd queue.pl -l a=b --mem=2G", "queue.pl -l a=b --mem=2G", 2),
        ("--cmd='queue.pl --mem 2G #1' --nj=2 # it's two", "queue.pl --mem 2G #1", 2),
        ("--method=map --skip --nj=2\n--cmd=", "", 2),
        ('nj=2 # as for steps/\ncmd="queue.pl --mem 2G"', "queue.pl --mem 2G", 2),
    ],
)
def test_a_value_in_a_config_file_runs_to_the_end_of_its_line(tmp_path, text, cmd, nj):
    (tmp_path / "a.conf").write_text(text)
    assert parsed(f"--config '{tmp_path}/a.conf' x")[2] == JobOptions(nj=nj, cmd=cmd)


@pytest.mark.parametrize(
    "text",
    [
        'nj=3\ncmd="queue.pl --mem 2G"\n[ -n "$UNSET" ] && nj=20',
        "export nj=3; cmd=queue.pl\\ --mem\\ 2G",
        "nj=3 cmd='queue.pl --mem 2G'",
        'MEM=2G\r\nnj=$((nj + 3))\r\ncmd="queue.pl \\\r\n--mem ${MEM}"\r\necho hello\r\n',
        "if true; then\n  nj=${UNSET:-3}\nelse\n  nj=9\nfi\n. ./cmd.sh\ncmd=$QUEUE\nreturn\nnj=1",
        "set -eu\nIFS=,\ndeclare nj=`echo 3`\ncmd=$(echo 'queue.pl --mem 2G')",
    ],
)
def test_a_config_file_that_is_a_script_gives_what_bash_gives(tmp_path, monkeypatch, capfd, text):
    monkeypatch.chdir(tmp_path)
    Path("cmd.sh").write_text("export QUEUE='queue.pl --mem 2G'")
    Path("a.conf").write_bytes(text.encode("utf-8-sig"))
    assert parsed("--config a.conf x")[1:] == [Sample(), JobOptions(nj=3, cmd="queue.pl --mem 2G")]
    assert not capfd.readouterr().out


def test_config_files_are_read_from_left_to_right(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").write_text("nj=2\nstage=5\ncmd=a")
    Path("b").write_text("nj=$((nj * 4))\ncmd=b")
    assert parsed("--cmd c --config a --config b x")[2] == JobOptions(nj=8, stage=5, cmd="c")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("nj=2; exit 0", "", "bash ended with status 0 before the end"),
        ("nj=2\nif true; then", "", "bash ended with status 2"),
        ("nj 2", "", "expected --name=value lines"),
        ("nj=$(echo many)", "", "--nj must be a whole number, not 'many'"),
        ("nj=$(touch ran)", "--allow-pipes=false", "this would run a command"),
    ],
)
def test_a_script_that_cannot_be_followed_is_named(tmp_path, monkeypatch, text, options, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KALDI_BAYES_NO_PIPES", "")  # The option sets it, and this puts it back.
    Path("a.conf").write_text(text)
    with pytest.raises(InputError, match=f"a.conf: {message}"):
        parsed(f"--config a.conf {options} x")
    assert not Path("ran").exists()


@pytest.mark.parametrize("value", ["--min-lmwt 9", "--nj 4", "--nj=4", "--", "-1", ""])
def test_the_word_after_an_option_is_its_value_whatever_it_starts_with(value):
    assert parsed(f"--cmd {shlex.quote(value)} x")[2] == JobOptions(cmd=value)


def test_a_variable_that_matches_no_option_draws_a_warning(tmp_path, caplog):
    (tmp_path / "a.conf").write_text("num_iters=4\nnum_itres=5\n")
    assert parsed(f"--config '{tmp_path}/a.conf' x")[1].num_iters == 4
    assert "line 2: num_itres matches no option. Did you mean --num-iters?" in caplog.text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--metod=vb x", "Did you mean --method"),
        ("--num-iters=two x", "--num-iters must be a whole number, not 'two'"),
        ("--skip=maybe x", "true or false"),
        ("x --nj", "--nj needs a value"),
        ("--cmd --nj 2 x", "--cmd needs a value"),
        ("", "Too few"),
        ("x y", "Too many"),
    ],
)
def test_a_bad_command_line_is_explained(line, message):
    with pytest.raises(InputError, match=message):
        parsed(line)


def test_spare_words_go_to_repeated_and_optional_arguments():
    many, maybe = Argument("dir", "", repeated=True), Argument("out", "", str, optional=True)
    assert parsed("a b c d", IN, many, IN)[:3] == ["a", [Path("b"), Path("c")], "d"]
    assert parsed("a", IN, maybe)[:2] == ["a", None]
    assert parsed("a -- --b", IN, maybe)[:2] == ["a", "--b"]
    with pytest.raises(InputError, match="<dir> is empty"):
        parsed("''", many)


def test_a_flag_cannot_be_declared_twice():
    with pytest.raises(TypeError, match="nj"):
        Command("Try.", (), "", (JobOptions, JobOptions), print)


WORDS = ["--", "--skip", "--nj", "--nj=", "--share=", "--share", "-", "true", "1", "nan", "--=", ""]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(WORDS) | st.text(max_size=3), max_size=5))
def test_any_command_line_gives_values_or_an_input_error(words):
    try:
        assert parsed(shlex.join(words))[0] in words
    except InputError as error:
        assert str(error)
