"""An option or a name that the directories at hand have no use for says so."""

import re
from pathlib import Path

import pytest

from tests.small_recipe import PRIOR, recipe

__all__ = ["recipe"]
pytestmark = pytest.mark.usefixtures("recipe")

RESCORE = "data/lang data/small exp/tri2/decode_small exp/tri2_bayes/new --skip-scoring"
SAT = "data/lang data/small exp/tri3/decode_small.si exp/tri3_bayes/new --skip-scoring"
TRAIN = f"{' '.join(PRIOR)} --nj=1 data/few data/lang exp/tri2 exp/new"
STATS = "data/lang exp/tri3 ark:few_feats.ark ark:exp/tri3/ali.1.gz ark:stats"
FMLLR = "--fmllr=ark:exp/tri3/trans.1 --utt2spk=ark:data/few/utt2spk"
LATTICES = "ark:feats.ark ark:exp/tri2/decode_small/lat.1.gz"


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (f"rescore --si-weight=0.4 {RESCORE}", "--si-weight"),
        (f"rescore --si-weight=0.4 {SAT}", ""),
        (f"est-transform --si-weight=0.2 exp/tri2_bayes {LATTICES} ark:out", "--si-weight"),
        (f"train-prior --silence-weight=0 {TRAIN}", "--silence-weight"),
        (f"acc-stats --num-classes=2 --silence-weight=0 {FMLLR} {STATS}", "--num-classes"),
        (f"acc-stats --num-classes=2 --silence-weight=0 --alimdl {STATS}", "--silence-weight"),
        (f"adapt-online --alignment=viterbi {RESCORE}", "--alignment"),
        (f"adapt-online --alignment=viterbi --supervision=1best {RESCORE}", ""),
        ("score --nj=2 data/small data/lang exp/tri2/decode_small", "--nj"),
        ("decode-mbr --stage=1 data/small data/lang exp/tri2/decode_small out", "--stage"),
        ("report --stage=1 --n=2 data/small data/lang exp/tri2/decode_small out", "--stage"),
    ],
)
def test_an_option_that_this_system_does_not_use_gets_one_warning(cli, words, expected):
    assert re.findall(r"(\S+) has no effect", cli(*words.split()).err) == expected.split()


def test_a_name_in_the_groups_file_that_is_no_speakers_gets_one_warning(cli):
    first, second, _ = (
        line.split()[0] for line in Path("data/small/spk2utt").read_text().splitlines()
    )
    Path("groups").write_text(f"{first} all\n{second}x all\n")
    log = cli("rescore", "--block=speaker", "--groups=groups", *RESCORE.split()).err
    assert log.count(f"such as {second}x, match no speaker of data/small") == 1


def test_a_stage_with_no_step_left_says_so(cli):
    assert "nothing to do" in cli("rescore", "--stage=1", *RESCORE.split()).err
