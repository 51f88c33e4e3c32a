"""What `decode` does with a speaker: the search, profiles, Kaldi's options and shared jobs."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.cli.commands import COMMANDS
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.options import flags_of
from kaldi_bayes.settings.commands import CommonOptions
from kaldi_bayes.speaker.model import Speaker
from kaldi_bayes.stages.decoding.job import FOUND
from kaldi_bayes.transforms.prior import Prior
from tests.conftest import rewrite
from tests.small_recipe import best_words, link_kaldi, read_jobs, recipe, shell, subset, write
from tests.stages.decoding.test_decode import (
    OUT,
    SAT,
    change_features,
    decode,
    lattices,
    utterances_of,
)

__all__ = ["decode", "recipe"]

ONE = "exp/tri3/graph", "data/one"
# Every option of steps/decode_fmllr.sh, with a value that a recipe might give it.
KALDIS = {
    "first-beam": 10.0,
    "first-max-active": 2000,
    "alignment-model": "exp/tri3/final.alimdl",
    "adapt-model": "exp/tri3/final.mdl",
    "final-model": "exp/tri3/final.mdl",
    "stage": 0,
    "acwt": 0.1,
    "max-active": 7000,
    "beam": 11.0,
    "lattice-beam": 4.0,
    "nj": 1,
    "silence-weight": 0.01,
    "cmd": "",
    "si-dir": "exp/tri3/decode_small.si",
    "fmllr-update-type": "diag",
    "num-threads": 4,
    "parallel-opts": "-pe smp 4",
    "skip-scoring": "false",
    "scoring-opts": "--min-lmwt 9",
    "max-fmllr-jobs": 25,
}


@pytest.fixture
def one(decode, cli):
    """Returns a function that decodes one speaker, and gives the outcome."""
    subset(Path("data/small"), Path("data/one"), 1)
    return lambda *options, out=OUT, **how: cli("decode", "--beam=11", *options, *ONE, out, **how)


def total_cost(directory):
    return sum(each.acoustic_cost.sum() for each in lattices(directory).values())


def cost_a_frame(directory):
    """Of the first utterance's best path."""
    lattice = SortedLattice.of(next(iter(lattices(directory).values())))
    return lattice.acoustic_cost[lattice.best_path(0.1)].sum() / lattice.num_frames


def test_the_search_finds_what_kaldis_does_under_the_same_transform(one, monkeypatch):
    change = np.diag(np.linspace(1.3, 0.8, 13)) + 0.12 * np.eye(13, k=1)

    def distorted(x):
        return ((x - x.mean(0)) @ change + x.mean(0)).astype(np.float32)

    change_features(dict.fromkeys(utterances_of("te00"), distorted))
    shutil.copy("data/small/feats.scp", "data/one")
    found, scores = [], Speaker.scores
    monkeypatch.setattr(Speaker, "scores", lambda s, x: found.append(s.mode(0)[0]) or scores(s, x))
    monkeypatch.setattr("shutil.rmtree", lambda *_, **__: None)
    one("--nj=1", "--si-weight=0", "--skip-scoring")
    (draft,) = Path(OUT).rglob(".found.1.*")
    ours = {utt: found.lattice for utt, found in io.read_archive(draft, FOUND)}

    def kaldis(transform):
        data, pipeline = DataDir(Path("data/one")), ModelDir("exp/tri3").pipeline
        moved = {u: io.apply_transform(data.features(u, pipeline), transform) for u in ours}
        write(Path("moved.ark"), io.MATRIX, moved)
        shell(
            "gmm-latgen-faster --acoustic-scale=0.083333 --beam=11 --lattice-beam=6 "
            "exp/tri3/final.mdl exp/tri3/graph/HCLG.fst ark:moved.ark ark:lat",
            "gmm-latgen-faster",
        )
        return best_words(dict(io.read_archive(Path("lat"), io.LATTICE)))

    assert best_words(ours) == kaldis(found[-1]) != kaldis(np.eye(40, 41))


def test_one_speaker_is_shared_among_jobs_with_the_same_result(one):
    one("--nj=1", "--skip-scoring", "--save-states")
    one("--nj=4", "--skip-scoring", "--save-states", out=OUT + "4")
    assert all(read_jobs(OUT + "4", f"lat.{job}.gz", io.LATTICE) for job in range(1, 5))
    assert best_words(lattices(OUT + "4")) == best_words(lattices())
    assert total_cost(OUT + "4") == total_cost(OUT)
    assert list(read_jobs(OUT + "4", "trans.*", io.MATRIX)) == ["te00"]
    states = [Path(each, "states/te00.state").read_bytes() for each in (OUT, OUT + "4")]
    assert states[0] == states[1]


def test_enrolment_and_a_saved_profile_make_a_speakers_other_speech_likelier(one, cli):
    first, *rest = utterances_of("te00")
    for folder, utts in ("one", [first]), ("own", rest), ("other", utterances_of("te01")):
        shutil.copytree("data/small", Path("data", folder), dirs_exist_ok=True)
        rewrite(Path("data", folder, "utt2spk"), "".join(f"{utt} te00\n" for utt in utts))
        rewrite(Path("data", folder, "spk2utt"), f"te00 {' '.join(utts)}\n")
    steady = "--utterance-variance=0.001", "--skip-scoring"  # The utterance cannot fit itself.

    def cost(*options):
        log = one(*steady, *options).err
        assert re.search("Enrolled on [56] utterances|Resumed 1 states", log)
        return cost_a_frame(OUT)

    def resumed(folder):
        cli("decode", *steady, "--beam=9", "--save-states", SAT[0], folder, OUT + "_earlier")
        return cost(f"--resume-from={OUT}_earlier")

    own, other = (cost(f"--enrol-data={d}", "--lang=data/lang") for d in ("data/own", "data/other"))
    assert own < other - 1 and resumed("data/own") < resumed("data/other") - 1
    assert "go together" in one("--enrol-data=data/own", status=1).err


def test_every_option_of_kaldis_script_is_taken(one):
    log = one(*(word for name, value in KALDIS.items() for word in (f"--{name}", str(value)))).err
    assert len(re.findall("has no effect", log)) == 3
    (transform,) = read_jobs(OUT, "trans.*", io.MATRIX).values()
    square = transform[:, :-1]
    assert np.array_equal(square, np.diag(np.diag(square))) and np.ptp(np.diag(square)) > 0.05


def test_the_list_of_kaldis_options_is_whole(recipe):
    link_kaldi()
    head = Path("steps/decode_fmllr.sh").read_text().partition("parse_options.sh")[0]
    assert {n.replace("_", "-") for n in re.findall(r"^(\w+)=", head, re.M)} == set(KALDIS)
    ours = {flag.spelling for flag in (*COMMANDS["decode"].flags, *flags_of(CommonOptions))}
    assert {f"--{name}" for name in KALDIS} <= ours


def test_a_final_model_gives_the_scores_and_the_adapt_model_the_transforms(one):
    shutil.copytree("exp/tri3", "exp/mmi", ignore=shutil.ignore_patterns("final.*mdl", "decode*"))
    model = AcousticModel.load("exp/tri3/final.mdl")
    g = model.gaussians  # A model that is the same but for 1 nat a frame shows which one scores.
    AcousticModel(g.with_means(g.means, g.log_weights - 1), model.transitions).save(
        "exp/mmi/final.mdl"
    )
    plain = "--si-weight=0", "--tree-weight=0", "--skip-scoring"
    one(*plain)
    chosen = "--adapt-model=exp/tri3_bayes/final.mdl", "--alignment-model=exp/tri3/final.alimdl"
    assert "derived" not in one(*plain, *chosen, out="exp/mmi/decode").err
    ours, theirs = (
        read_jobs(each, "trans.*", io.MATRIX)["te00"] for each in ("exp/mmi/decode", OUT)
    )
    assert ours == pytest.approx(theirs, abs=1e-3)
    assert cost_a_frame("exp/mmi/decode") - cost_a_frame(OUT) == pytest.approx(1, abs=0.05)
    assert "another tree" in one("--final-model=exp/tri2/final.mdl", status=1).err
    assert "nowhere.mdl" in one("--adapt-model=nowhere.mdl", status=1).err


def test_train_prior_has_stored_the_strengths_that_decode_uses(recipe):
    strengths = Prior.load("exp/tri3_bayes/fmllr.prior").strengths
    assert set(strengths) == {"region", "phone", "state", "pdf", "gaussian", "utterance"}
    assert 0.1 < strengths["utterance"] < 0.5
