"""Directories that do not belong together, in every command that joins them."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from kaldi_bayes import io
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.model_dir import ModelDir
from tests.conftest import rewrite
from tests.small_recipe import PRIOR, recipe

__all__ = ["recipe"]
pytestmark = pytest.mark.usefixtures("recipe")

PASS = "data/lang data/small exp/tri2/decode_small exp/tri2_bayes/new"
SAT_PASS = "--skip-scoring --nj=1 data/lang data/small exp/tri3/decode_small.si"
TRAIN_PRIOR = ("train-prior", "--nj=1", *PRIOR, "data/few", "data/lang")
TRAINING = [
    "train-prior data/few data/lang exp/tri2 exp/new",
    "train-sat data/few data/lang exp/tri2 exp/new",
    "train-mpe data/few data/lang exp/tri2 exp/tri2_denlats exp/new",
    "train-dmt data/few data/lang exp/tri2 exp/tri2_denlats exp/new",
    "acc-stats data/lang exp/tri2 ark:few_feats.ark ark:exp/tri2/ali.1.gz ark:out",
    "est-prior data/lang exp/tri2 ark:stats out",
]
DECODING = [
    f"rescore {PASS}",
    f"adapt-online {PASS}",
    "decode-mbr data/small data/lang exp/tri2/decode_small out",
]


def swap_phones(source, target):
    text = Path(source, "phones.txt").read_text()
    rewrite(
        Path(target, "phones.txt"), re.sub(r" (1|20)\n", lambda m: f" {21 - int(m[1])}\n", text)
    )


def warnings(outcome):
    return "\n".join(re.findall(r"WARNING.*", outcome.err))


@pytest.mark.parametrize("words", TRAINING + DECODING)
def test_a_lang_directory_with_other_phone_ids_is_refused(cli, words):
    swap_phones("data/lang", "data/lang")
    log = cli(*words.split(), status=1).err
    assert re.search(r"data/lang/phones.txt and exp/tri2\w*/phones.txt are not compatible", log)


@pytest.mark.parametrize(
    ("folder", "words"),
    [
        ("exp/tri2", DECODING[0]),
        ("exp/tri2_denlats", TRAINING[2]),
        ("exp/tri2_denlats", TRAINING[3]),
    ],
)
def test_lattices_of_other_phones_are_refused(cli, folder, words):
    swap_phones("data/lang", folder)
    assert f"{folder}/phones.txt and " in cli(*words.split(), status=1).err


@pytest.mark.parametrize(
    "options", ["--ali-dir=exp/tri3", "--enrol-data=data/small --enrol-ali-dir=exp/tri3"]
)
def test_alignments_of_another_tree_are_refused(cli, options):
    log = cli("adapt-online", *options.split(), *PASS.split(), status=1).err
    assert "The alignments in exp/tri3 come from exp/tri3/final.mdl, whose tree" in log


def test_transforms_of_other_features_are_refused(cli):
    io.write_object(
        "exp/tri3/final.mat", io.MATRIX, -io.read_object("exp/tri2/final.mat", io.MATRIX)
    )
    words = "--transform-dir=exp/tri3/decode_test", *SAT_PASS.split(), "exp/tri3_bayes/new"
    assert "for the features of exp/tri3/final.mat" in cli("rescore", *words, status=1).err


@pytest.mark.parametrize("words", [*TRAINING, "est-hyperparameters data/few exp/tri2 out"])
def test_training_refuses_transforms_of_raw_features(cli, words):
    shutil.copy("exp/tri3/trans.1", "exp/tri2/raw_trans.1")
    assert "exp/tri2 has raw_trans.JOB" in cli(*words.split(), status=1).err


@pytest.mark.parametrize("name", ["final.alimdl", "fmllr.prior", "mllr.aliprior", "fmllr.dmt"])
def test_a_link_to_nothing_is_not_taken_for_a_system_without_that_file(cli, name):
    (link := Path("exp/tri3_bayes", name)).unlink(missing_ok=True)
    link.symlink_to("gone")
    log = cli("rescore", *SAT_PASS.split(), "exp/tri3_bayes/new", status=1).err
    assert f"{link} is a link to a file that does not exist" in log


def test_the_alimdl_of_another_tree_is_refused(cli):
    rewrite("exp/tri3_bayes/final.alimdl", Path("exp/tri2/final.mdl").read_bytes())
    log = cli("rescore", "--method=none", *SAT_PASS.split(), "exp/tri3_bayes/new", status=1).err
    assert "final.alimdl is for another tree" in log


# A SAT model without final.alimdl.


def copy_without_alimdl(target, *others):
    ModelDir("exp/tri3").copy_to(Path(target), without=["final.alimdl", *others])


def test_training_takes_the_alimdl_from_beside_the_same_model(cli):
    copy_without_alimdl("exp/ali")
    for _ in range(2):  # The first run's output has that model too.
        log = warnings(cli(*TRAIN_PRIOR, "exp/ali", "exp/new"))
        assert log.endswith("run: cp exp/tri3/final.alimdl exp/ali")
    for name in ("final.alimdl", "fmllr.prior", "mllr.prior", "mllr.aliprior"):
        assert Path("exp/new", name).read_bytes() == Path("exp/tri3_bayes", name).read_bytes()


def test_without_transforms_train_prior_still_borrows_it_and_a_filter_says_how(cli):
    copy_without_alimdl("exp/ali", "trans.*")
    assert "that of exp/tri3 is used" in warnings(cli(*TRAIN_PRIOR, "exp/ali", "exp/new"))
    assert Path("exp/new/fmllr.prior").exists()
    tables = "ark:few_feats.ark", "ark:exp/ali/ali.1.gz", "ark:out"
    assert "Train from exp/tri3" in warnings(cli("acc-stats", "data/lang", "exp/ali", *tables))


def test_training_that_cannot_mend_it_says_how(cli):
    copy_without_alimdl("far/ali")
    assert "copy final.alimdl into far/ali" in warnings(cli(*TRAIN_PRIOR, "far/ali", "exp/new"))
    log = warnings(cli("rescore", *SAT_PASS.split(), "exp/new/decode"))
    assert "that of exp/tri3 is used" in log
    assert "Train them again from exp/tri3" in log


@pytest.mark.parametrize("words", ["rescore --nj=2", "rescore --method=none", "adapt-online"])
def test_rescoring_takes_the_first_passs_alimdl(cli, words):
    shutil.copytree("exp/tri3_bayes", "far/sat", symlinks=True)
    Path("far/sat/final.alimdl").unlink()
    name, *options = words.split()
    for folder in ("exp/tri3_bayes", "far/sat"):
        log = warnings(cli(name, *SAT_PASS.split(), *options, f"{folder}/new"))
        assert ("so that of exp/tri3 is used" in log) == (folder == "far/sat")
    assert (
        Path("far/sat/new/lat.1.gz").read_bytes()
        == Path("exp/tri3_bayes/new/lat.1.gz").read_bytes()
    )


@pytest.mark.parametrize("start", ["model", "si_model"])
def test_a_model_that_was_trained_further_is_sat_if_its_start_was(start):
    sat = ModelDir("exp/tri3")
    copy_without_alimdl("exp/mmi", "trans.*")
    model = getattr(sat, start)
    moved = replace(model.gaussians, means=model.gaussians.means + 0.01)
    replace(model, gaussians=moved).save("exp/mmi/final.mdl")
    checked = ModelDir("exp/mmi").checked(first_pass=DecodeDir("exp/tri3/decode_small.si"))
    assert checked.takes_fmllr == (start == "model")


def test_transforms_beside_a_plain_model_warn_in_training_but_not_in_rescoring(cli):
    ModelDir("exp/tri2").copy_to(Path("exp/ali"))  # As align_fmllr.sh would leave it.
    for job in (1, 2):
        shutil.copy(f"exp/tri3/trans.{job}", "exp/ali")
    assert "If it was trained with SAT" in warnings(cli(*TRAIN_PRIOR, "exp/ali", "exp/new"))
    assert Path("exp/new/mllr.prior").read_bytes() == Path("exp/tri2_bayes/mllr.prior").read_bytes()
    assert warnings(cli("rescore", "--skip-scoring", *PASS.split()[:-1], "exp/new/decode")) == ""


# Names that match nothing.


def test_features_that_utt2spk_does_not_list_are_named(cli):
    rewrite("data/small/feats.scp", Path("data/test/feats.scp").read_bytes())
    log = warnings(cli("rescore", "--skip-scoring", "--method=none", *PASS.split()))
    assert "Leaving out 126 utterances of data/small/feats.scp" in log


def test_a_speaker_without_statistics_is_named(cli):
    cli(*TRAINING[4].split())
    Path("utt2spk").write_text(Path("data/few/utt2spk").read_text() + "lost-1 lost\n")
    for words in (
        "sum-stats ark:sums ark:out",
        f"est-prior {' '.join(PRIOR)} data/lang exp/tri2 ark:out p",
    ):
        log = warnings(cli(*words.split(), "--utt2spk=ark:utt2spk"))
        assert log.endswith("1 speakers in ark:utt2spk have no statistics: lost")
