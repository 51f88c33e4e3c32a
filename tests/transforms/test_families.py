import re

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.paths import FixedPaths
from kaldi_bayes.transforms.families import Fmllr, Mllr
from kaldi_bayes.transforms.flat import flat_prior
from kaldi_bayes.transforms.regression import RegressionClasses
from kaldi_bayes.transforms.space import free_entries
from tests.factories import gaussian_loglikes, random_gaussian, tiny_model


@pytest.fixture
def aligned(toy, golden):
    """Return the model, the data, and a function from utterances to features and occupancies."""
    model, data = AcousticModel.load("exp/tri2/final.mdl"), DataDir("data/train")
    pipeline = io.FeaturePipeline.from_dir("exp/tri2")
    alignments = dict(io.read_archive(golden / "train_ali.txt", io.INT_VECTOR))

    def occupancies(utts):
        features = np.concatenate([data.features(utt, pipeline) for utt in utts])
        paths = FixedPaths(model, np.concatenate([alignments[utt] for utt in utts])[None])
        scores = paths.cells.score(model.gaussians, features)
        weights = paths.align(scores.loglikes).occupancy(0, len(paths.cells))
        return features, scores.occupancies(weights)

    return model.gaussians, data, occupancies


def test_gaussian_statistics_are_kaldis(aligned, golden):
    gaussians, data, occupancies = aligned
    features, pairs = occupancies(data.utterances[:20])
    text = (golden / "train_stats.txt").read_text()

    def kaldis(token):
        return np.array(" ".join(re.findall(rf"<{token}>\s*\[(.*?)\]", text, re.S)).split(), float)

    np.testing.assert_allclose(pairs.counts(len(gaussians)), kaldis("OCCUPANCY"), atol=2e-3)
    sums = pairs.sums(features, len(gaussians)).ravel()
    np.testing.assert_allclose(sums, kaldis("MEANACCS"), rtol=1e-4, atol=1e-2)


def test_the_ml_mean_transform_is_kaldis(aligned, golden):
    gaussians, data, occupancies = aligned
    family = Mllr(gaussians, np.zeros(len(gaussians), np.int64), 1)
    kaldis = dict(io.read_archive(golden / "train_mllr.txt", io.REGTREE_MLLR))
    assert len(kaldis) == 2
    for speaker, wanted in kaldis.items():
        stats = family.regression(*occupancies(data.spk2utt[speaker])).statistics(1, False)
        ours = flat_prior(stats, free_entries("full", 40), 0)[0].given(stats).mean
        np.testing.assert_allclose(ours, wanted.xforms, atol=2e-3)


def test_the_ml_feature_transform_is_as_good_as_kaldis(aligned, golden):
    gaussians, data, occupancies = aligned
    for speaker, matrix in io.read_archive(golden / "train_fmllr.txt", io.MATRIX):
        features, pairs = occupancies(data.spk2utt[speaker])
        stats = Fmllr(gaussians).regression(features, pairs).statistics(1, True)
        ours = flat_prior(stats, free_entries("full", 40), 0)[0].given(stats).mean
        # Kaldi stops after 40 sweeps, a little short of the top.
        assert stats.gain(ours) == pytest.approx(stats.gain(matrix[None].astype(float)), rel=2e-3)


def test_pseudo_and_predictive_distributions_match_averages_over_sampled_transforms():
    rng = np.random.default_rng(0)
    gaussians = tiny_model(rng).gaussians
    family, belief = Mllr(gaussians, np.arange(18) % 2, 2), random_gaussian(rng, 2, 2, 1)
    roots, frame = np.linalg.cholesky(belief.row_covariance), rng.normal(size=(1, 2))
    draws = belief.mean + (roots @ rng.normal(size=(4000, 2, 2, 3, 1)))[..., 0]
    loglikes = np.concatenate([gaussian_loglikes(family.adapt(w), frame) for w in draws])
    pseudo = family.adapt(belief.mean, belief.row_covariance)
    predictive = family.adapt(belief.mean, belief.row_covariance, predictive=True)
    np.testing.assert_allclose(gaussian_loglikes(pseudo, frame)[0], loglikes.mean(0), atol=0.1)
    averaged = np.log(np.exp(loglikes).mean(0))
    np.testing.assert_allclose(gaussian_loglikes(predictive, frame)[0], averaged, atol=0.1)
    assert np.abs(loglikes.mean(0) - averaged).max() > 0.5


@pytest.mark.parametrize("size", [1, 2, 5, 1000])
def test_a_tree_parts_silence_from_speech_and_numbers_its_nodes_as_kaldi_does(size):
    gaussians = tiny_model(np.random.default_rng(0), 3, 4).gaussians
    silence = gaussians.pdfs < 3
    tree = RegressionClasses.grow(gaussians, size, silence)
    assert tree.num_classes == len(set(tree.classes)) == min(size, len(gaussians))
    assert size == 1 or not set(tree.classes[silence]) & set(tree.classes[~silence])
    assert np.all(tree.parents[:-1] > np.arange(len(tree.parents) - 1))
    counts = tree.pool(np.bincount(tree.classes))
    assert counts[tree.parents[-1]] == len(gaussians)
    assert np.all(counts[tree.back_off(counts >= 10)] >= 10)


def test_a_tree_finds_clusters_of_means():
    gaussians = tiny_model(np.random.default_rng(0), 2, 4).gaussians
    cluster = np.arange(len(gaussians)) % 3
    moved = gaussians.with_means(gaussians.means + np.array([[0, 0], [60, 0], [0, 30]])[cluster])
    assert len(set(zip(cluster, RegressionClasses.grow(moved, 3).classes, strict=True))) == 3
