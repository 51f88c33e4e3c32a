"""What a message tells the user to type can be typed."""

import ast
import re

import pytest

from kaldi_bayes.cli.commands import COMMANDS
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.specifiers import parse_rspecifier, parse_wspecifier
from kaldi_bayes.options import flags_of
from kaldi_bayes.settings.commands import CommonOptions
from tests.conftest import ROOT, rewrite

# These name the options of Kaldi's programs, or stand for any option.
NOT_OURS = "io/feature_steps.py", "io/audio_features.py", "cli/config.py", "cli/sourcing.py"


def messages():
    """Yield the text of every error and warning, with a NUL for each value that it quotes."""
    for path in (ROOT / "kaldi_bayes").rglob("*.py"):
        calls = (node for node in ast.walk(ast.parse(path.read_bytes())) if type(node) is ast.Call)
        for call in () if path.as_posix().endswith(NOT_OURS) else calls:
            if re.search(r"Error$|^log\.|warn_if_given$", ast.unparse(call.func)):
                for text in call.args:
                    parts = text.values if isinstance(text, ast.JoinedStr) else [text]
                    yield "".join(str(p.value) if type(p) is ast.Constant else "\0" for p in parts)


def test_every_option_that_a_message_names_exists_and_takes_its_value():
    flags = [flag for name in sorted(COMMANDS) for flag in COMMANDS[name].flags]
    flags += flags_of(CommonOptions)
    named = {
        found
        for message in messages()
        for found in re.findall(r"(?<![\w-])(--[a-z][a-z0-9-]+)(?:=([\w-]+(?:\.\d+)?))?", message)
    }

    def takes(flag, value):
        try:
            return not value or flag.checked(flag.parse(value)) is not None
        except InputError:
            return False

    assert len(named) > 50
    assert {
        (name, value)
        for name, value in named - {("--help", ""), ("--unk-fst", "")}  # prepare_lang.sh has that.
        if not any(flag.spelling == name and takes(flag, value) for flag in flags)
    } == set()


@pytest.mark.parametrize(
    ("parse", "wrong", "right"),
    [
        (parse_wspecifier, "scp,ark:a.scp,a.ark", "ark,scp:a.ark,a.scp"),
        (parse_wspecifier, "scp,ark:a.scp", "scp:a.scp"),
        (parse_wspecifier, "out.ark", "ark:out.ark"),
        (parse_rspecifier, "ark,scp:a.ark,a.scp", "ark:a.ark"),
        (parse_rspecifier, "data/feats.scp", "scp:data/feats.scp"),
        (parse_rspecifier, "copy-feats scp:a ark:- |", "ark:copy-feats scp:a ark:- |"),
    ],
)
def test_a_wrong_specifier_is_shown_one_for_the_same_files(parse, wrong, right):
    with pytest.raises(InputError) as refusal:
        parse(wrong)
    assert str(refusal.value).endswith(f"as in {right}")
    parse(right)


def test_advice_to_run_a_script_of_kaldis_names_its_argument(toy, cli):
    train = "train-prior", "--nj=1", "data/train", "data/lang", "exp/tri2", "exp/new"
    rewrite("data/train/spk2utt", "nobody nothing\n")
    assert "Run utils/fix_data_dir.sh data/train" in cli(*train, status=1).err
    for name in ("spk2utt", "cmvn.scp"):
        (toy / "data/train" / name).unlink()
    assert "Run steps/compute_cmvn_stats.sh data/train" in cli(*train, status=1).err


@pytest.mark.parametrize(
    "line",
    [
        "decode exp/tri3/graph data/test exp/tri3/new",
        "align data/test data/lang exp/tri3 exp/new",
        "rescore data/lang data/test exp/tri2/decode_test exp/tri2/new",
        "score data/test data/lang exp/tri2/decode_test",
        "report data/test data/lang exp/tri2/decode_test exp/new",
        "decode-mbr data/test data/lang exp/tri2/decode_test exp/new",
        "train-prior data/train data/lang exp/tri2 exp/new",
        "est-hyperparameters data/train exp/tri2 exp/tri2/new",
    ],
    ids=lambda line: line.split()[0],
)
def test_a_missing_directory_is_called_that_in_every_place(toy, cli, line):
    words = line.split()
    for place in range(1, len(words) - (words[-1] == "exp/new")):
        wrong = *words[:place], "typo/x", *words[place + 1 :]
        assert "typo: no such directory" in cli(*wrong, status=1).err.splitlines()[-1]
    assert not (toy / "typo").exists() and not (toy / "exp/new").exists()


def test_the_way_out_of_a_shared_fault_is_an_option_of_the_command_that_was_run(toy, cli):
    for name in ("word_boundary", "align_lexicon"):
        (toy / f"data/lang/phones/{name}.int").unlink()
    for line, options in (
        ("align --times=ctm data/test data/lang exp/tri2 exp/new", []),
        ("decode-mbr data/test data/lang exp/tri2/decode_test exp/new", ["--skip-ctm"]),
    ):
        error = cli(*line.split(), status=1).err.splitlines()[-1]
        assert "cannot be timed" in error and re.findall(r"--[a-z-]+", error) == options
