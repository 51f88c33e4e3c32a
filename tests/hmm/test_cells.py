import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.hmm.paths import LatticeCells
from tests.conftest import TOY
from tests.factories import gaussian_loglikes, pdf_loglikes, tiny_model

TRI2 = TOY / "exp" / "tri2" / "final.mdl"


def score_all(gaussians, features):
    pdfs = np.arange(gaussians.num_pdfs)
    cells, first = Cells.covering(pdfs, np.zeros_like(pdfs), np.full_like(pdfs, len(features)))
    return cells.score(gaussians, features), first + np.arange(len(features))[:, None]


@pytest.mark.parametrize(("name", "feats"), [("tri2", "lda"), ("mono", "deltas")])
def test_likelihoods_are_kaldis(golden, name, feats):
    model = AcousticModel.load(TRI2 if name == "tri2" else golden / "mono.mdl")
    features = dict(io.read_archive(golden / f"feats_{feats}.ark", io.MATRIX))
    for utt, wanted in io.read_archive(golden / f"loglikes_{name}.ark", io.MATRIX):
        scores, cell = score_all(model.gaussians, features[utt])
        np.testing.assert_allclose(scores.loglikes[cell], wanted, rtol=2e-5, atol=2e-3)


@pytest.mark.parametrize("seed", range(12))
def test_likelihoods_and_posteriors_match_float64_at_any_size(seed):
    rng = np.random.default_rng(seed)
    dim, size, frames = rng.integers(1, [45, 11, 50])
    gaussians = tiny_model(rng, dim, size).gaussians
    features = rng.normal(scale=rng.choice([1, 10]), size=(frames, dim)).astype(np.float32)
    scores, cell = score_all(gaussians, features)
    wanted = pdf_loglikes(gaussians, features)
    np.testing.assert_allclose(scores.loglikes[cell], wanted, rtol=1e-5, atol=1e-5)
    _, pairs = scores.posteriors(cell.ravel())
    posteriors = np.exp(gaussian_loglikes(gaussians, features) - wanted[:, gaussians.pdfs])
    np.testing.assert_allclose(pairs.weights, posteriors[pairs.frames, pairs.gaussians], atol=1e-3)


def test_pruned_posteriors_are_fewer_and_still_sum_to_one():
    rng = np.random.default_rng(0)
    scores, cell = score_all(tiny_model(rng, 6, 8).gaussians, rng.normal(size=(20, 6)))
    offsets, pairs = scores.posteriors(cell.ravel(), 0.05)
    assert len(pairs.weights) < cell.size * 8 / 2
    assert np.add.reduceat(pairs.weights, offsets[:-1]) == pytest.approx(1)


def test_a_rescored_lattice_has_kaldis_path_costs(golden):
    model = AcousticModel.load(TRI2)
    features = dict(io.read_archive(golden / "feats_fmllr.ark", io.MATRIX))
    kaldis = dict(io.read_archive(golden / "lat_rescored_on_fmllr_feats.txt", io.LATTICE))
    for utt, lattice in io.read_archive(golden / "lat.ark", io.LATTICE):
        arcs = LatticeCells(model, SortedLattice.of(lattice))
        ours = arcs.rescored(arcs.cells.score(model.gaussians, features[utt]).loglikes)
        found, wanted = (NBest.of(each, 20, 0.1) for each in (ours, SortedLattice.of(kaldis[utt])))
        assert found.acoustic_costs == pytest.approx(wanted.acoustic_costs, rel=1e-5)


def test_transition_ids_have_kaldis_pdfs(golden):
    model = AcousticModel.load(TRI2)
    pdfs = dict(io.read_archive(golden / "train_pdfs.txt", io.INT_VECTOR))
    for utt, alignment in io.read_archive(golden / "train_ali.txt", io.INT_VECTOR):
        assert model.transitions.pdf[alignment].tolist() == pdfs[utt].tolist()
