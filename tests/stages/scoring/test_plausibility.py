"""Every command that prints a WER warns of what makes it meaningless."""

import shutil
from pathlib import Path

import pytest

from tests.conftest import rewrite, script

TEXT, WORDS, DECODE = Path("data/test/text"), Path("data/lang/words.txt"), "exp/tri2/decode_test"
DIRECTORIES = ("data/test", "data/lang", DECODE)
SCORE = ("score", "--min-lmwt=10", "--max-lmwt=10", "--word-ins-penalty=0.0", *DIRECTORIES)
WEIGHTS = ("--lmwt=10", "--word-ins-penalty=0", "--n=2")
COMMANDS = {
    "score": SCORE,
    "decode-mbr": ("decode-mbr", "--skip-ctm", *WEIGHTS, *DIRECTORIES, "exp/mbr"),
    "report": ("report", *WEIGHTS, *DIRECTORIES, "exp/report"),
    "rescore": ("rescore", "--stage=1", "data/lang", "data/test", DECODE, "exp/tri2/copy"),
}
pytestmark = pytest.mark.usefixtures("toy")


def warnings(cli, command=SCORE):
    return "\n".join(line for line in cli(*command).err.splitlines() if line.startswith("WARN"))


def edit(path, old, new):
    assert old in path.read_bytes()
    rewrite(path, path.read_bytes().replace(old, new))


def move_ids(first, last):
    """Give the words with these ids each the id of the next."""
    names = [line.split()[0] for line in WORDS.read_text().splitlines()]
    names[first : last + 1] = [names[last], *names[first:last]]
    rewrite(WORDS, "".join(f"{name} {index}\n" for index, name in enumerate(names)))


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_is_silent_on_sound_files_and_names_each_fault(cli, name):
    shutil.copytree(DECODE, "exp/tri2/copy", symlinks=True)
    assert warnings(cli, COMMANDS[name]) == ""
    edit(TEXT, b" A ", " A\u00a0".encode())
    edit(TEXT, b" ZERO", b" Zero")
    move_ids(2, 12)
    found = warnings(cli, COMMANDS[name])
    for sign in ("unusual spaces", "letter case", "other ids than exp/tri2/graph", "hardly ever"):
        assert found.count(sign) == 1, found


@pytest.mark.parametrize("space", [*(c.encode() for c in "\u3000\u202f\u2009\u200b"), b"\xa0"])
def test_any_unusual_space_is_named(cli, space):
    edit(TEXT, b" A ", b" A" + space)
    assert "unusual spaces" in warnings(cli)


def test_an_unusual_space_after_a_key_is_refused(cli):
    edit(TEXT, b"te00-00 ", "te00-00\u3000".encode())
    assert r"line 1: the key 'te00-00\u3000" in cli(*SCORE, status=1).err


def test_what_the_recipes_filter_mends_is_not_reported(cli):
    usual = cli(*SCORE).out
    rewrite(TEXT, TEXT.read_bytes().lower() + b"te99-00 q\n")
    assert "letter case" in warnings(cli)
    rewrite(TEXT, TEXT.read_bytes().removesuffix(b"te99-00 q\n"))
    script("local/wer_hyp_filter", "tr A-Z a-z\n")
    assert (cli(*SCORE).out, warnings(cli)) == (usual, "")


@pytest.mark.parametrize(("last", "sign"), [(35, "words are right"), (6, "hardly ever right")])
def test_another_word_list_shows_in_the_hypotheses_alone(cli, last, sign):
    shutil.rmtree("exp/tri2/graph")
    move_ids(1, last)
    assert sign in warnings(cli)


def test_a_word_list_that_only_adds_words_is_the_same(cli):
    lines = WORDS.read_text().splitlines()
    at = next(i for i, line in enumerate(lines) if line.startswith("#0"))
    rewrite(WORDS, "\n".join([*lines[:at], f"NEW {at}", f"#0 {at + 1}", ""]))
    assert warnings(cli) == ""


@pytest.mark.parametrize("spelling", ["e\u0301".encode(), "\u00e9".encode("latin-1")])
def test_a_word_in_two_encodings_gets_a_warning(cli, spelling):
    rewrite(WORDS, WORDS.read_bytes() + "caf\u00e9 9999\n".encode())
    assert warnings(cli) == ""
    rewrite(TEXT, TEXT.read_bytes().rstrip() + b" caf" + spelling + b"\n")
    assert "such as caf\u00e9, in different encodings" in warnings(cli)


def test_words_that_the_model_confuses_with_others_are_no_sign_of_another_word_list(cli):
    script("local/wer_hyp_filter", "sed -E '/^w/!s/ (C|EIGHT)\\b/ A/g'\n")
    assert warnings(cli) == ""
