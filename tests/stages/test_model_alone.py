"""Commands, filters and Python on a directory that has only what Kaldi's own scripts need."""

import re
from pathlib import Path

import numpy as np
import pytest

import kaldi_bayes as kb
from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from tests.small_recipe import FIRST_PASS, read, recipe

__all__ = ["recipe"]

NEEDED = [
    "final.mdl",
    "final.alimdl",
    "final.mat",
    "tree",
    "cmvn_opts",
    "splice_opts",
    "phones.txt",
]


@pytest.fixture(params=["tri2", "tri3"])
def first_pass(request, recipe):
    """Make `exp/alone` of the system that has this first pass."""
    Path("exp/alone").mkdir()
    for path in System(f"exp/{request.param}").existing(*NEEDED):
        Path("exp/alone", path.name).symlink_to(path.resolve())
    return FIRST_PASS[request.param]


def says_which_prior(log):
    (line,) = [line for line in log.splitlines() if "derived from its model" in line]
    return "13 MFCCs" in line and "train-prior would add" in line


@pytest.mark.parametrize(
    "line",
    [
        "rescore {lang_data} {first} exp/alone/out",
        "rescore --block=incremental {lang_data} {first} exp/alone/out",
        "adapt-online --method=macroscopic --predictor=bayes {lang_data} {first} exp/alone/out",
        "rescore-lattice exp/alone ark:feats.ark {lats} ark:out",
        "est-transform exp/alone ark:feats.ark {lats} ark:out",
        "adapt-feats exp/alone ark:feats.ark {lats} ark:out",
    ],
    ids=lambda line: line.split(" exp/")[0].split(" {")[0],
)
def test_a_command_says_once_which_prior_it_has_and_adds_only_its_output(cli, first_pass, line):
    before = set(Path("exp/alone").iterdir())
    lang_data = "--nj=1 --skip-scoring data/lang data/small"
    words = line.format(lang_data=lang_data, first=first_pass, lats=f"ark:{first_pass}/lat.1.gz")
    log = cli(*words.split()).err
    assert says_which_prior(log) and "Done 18, failed 0" in log
    assert set(Path("exp/alone").iterdir()) - before <= {Path("exp/alone/out")}


def test_python_and_adapt_model_have_the_prior_of_the_filters(cli, first_pass):
    lats = f"ark:{first_pass}/lat.1.gz"
    cli("rescore-lattice", "exp/alone", "ark:feats.ark", lats, "ark:out")
    (utt, lattice), features = next(iter(kb.read_lattices(lats))), read("feats.ark", io.MATRIX)
    ours = kb.Rescorer("exp/alone").rescore_lattice(features[utt], lattice)
    theirs = dict(kb.read_lattices("ark:out"))[utt]
    np.testing.assert_allclose(ours.nbest(5).acoustic_costs, theirs.nbest(5).acoustic_costs, 1e-6)
    assert kb.read_prior("exp/alone").mean.shape[0] == 2
    cli("adapt-model", "exp/alone", "out.mdl")
    wider = io.read_object("out.mdl", io.GMM_MODEL).gmms.inv_vars
    assert np.all(wider < System("exp/alone").model.gaussians.inv_vars)


def test_features_that_are_no_cepstra_are_adapted_to_and_not_harmed(cli, toy, monkeypatch):
    """The raw features are rotated, and `final.mat` undoes that, so only the warps are wrong."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(13, 13)))[0].astype(np.float32)
    data, matrix = DataDir("data/test"), io.read_object("exp/tri3/final.mat", io.MATRIX)
    feats = {utt: data.raw_features(utt) @ rotation.T for utt in data.utterances}
    sums = {speaker: data.cmvn_stats(speaker).copy() for speaker in data.spk2utt}
    for stats in sums.values():
        stats[0, :-1] = rotation @ stats[0, :-1]
    for name, table in ("feats", feats), ("cmvn", sums):
        Path(f"data/test/{name}.scp").unlink()
        with io.TableWriter.to_file(f"{name}.ark", io.MATRIX, Path(f"data/test/{name}.scp")) as out:
            for key, value in table.items():
                out.write(key, value)
    Path("exp/tri3/final.mat").unlink()
    undoing = matrix @ np.kron(np.eye(matrix.shape[1] // 13, dtype=np.float32), rotation.T)
    io.write_object("exp/tri3/final.mat", io.MATRIX, undoing)

    def error_rates(out):
        words = ["--nj=1", "--block=speaker", "data/lang", "data/test", "exp/tri3/decode_test.si"]
        return [float(x) for x in re.findall(r"%WER ([\d.]+)", cli("rescore", *words, out).out)]

    before, with_warps, *_ = error_rates("exp/tri3/warped")
    monkeypatch.setattr(System, "front_end", None)
    _, without, *_ = error_rates("exp/tri3/plain")
    assert with_warps < before - 1.5 and with_warps < without + 0.4


def test_decode_transforms_the_features_of_a_model_without_sat_as_kaldi_does(cli, recipe):
    """With a transform of the means alone, the toy's delta system gains nothing."""
    words = ["--nj=1", "--beam=9", "--skip-scoring", "exp/tri2/graph", "data/small", "exp/tri2/out"]
    assert says_which_prior(cli("decode", *words).err)
    log = Path("exp/tri2/out/log/refine.1.log").read_text()
    assert re.findall(r"Refined (\S+) from 3 sets", log) == ["fmllr.prior", "mllr.prior"]
