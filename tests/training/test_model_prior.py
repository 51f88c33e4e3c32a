"""The prior that is derived from a model."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.acoustics.front_end import cosines
from kaldi_bayes.experiment.mfcc_conf import find_mfcc_conf, read_mfcc_conf
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.training.model_prior import average_frame, spectral_changes
from kaldi_bayes.transforms.algebra import extend
from kaldi_bayes.transforms.space import TransformSpace
from kaldi_bayes.transforms.statistics import Regression
from tests.acoustics.cepstra import MFCC, explained
from tests.conftest import TOY, rewrite
from tests.factories import SILENCE, tiny_model


def test_a_warps_matrix_moves_cepstra_as_resampling_the_spectrum_does():
    cepstra, axis = np.random.default_rng(0).normal(size=13), (np.arange(2000) + 0.5) / 2000
    basis, step = cosines(13, 2000), 1e-3
    warped = np.interp(axis + step * np.sin(np.pi * axis), axis, cepstra @ basis)
    moved = (basis @ warped / 2000 - cepstra) / step
    change = spectral_changes(13)[0] @ cepstra
    assert explained(change * (moved @ change) / (change @ change), moved) > 0.999


def test_the_average_frame_of_fmllr_is_the_mean_over_frames_drawn_from_the_model():
    rng = np.random.default_rng(0)
    model, plain = tiny_model(rng).gaussians, tiny_model(rng).gaussians
    form = TransformOptions("fmllr", silence_weight=1.0)
    space = TransformSpace.build(replace(tiny_model(rng), gaussians=model), [SILENCE], form)
    rows = rng.choice(len(model), 200_000, p=np.exp(model.log_weights) / model.num_pdfs)
    frames = plain.means[rows] + rng.normal(size=(len(rows), 2)) / plain.inv_vars[rows] ** 0.5
    precisions, ones = model.inv_vars[rows], np.ones(len(rows))
    residuals = precisions * (model.means[rows] - frames)
    drawn = Regression(extend(frames), precisions, residuals, ones, rows * 0).statistics(1, True)
    found = average_frame(space, model, plain)
    np.testing.assert_allclose(found.G, drawn.G / len(rows), atol=0.03)
    np.testing.assert_allclose(found.k, drawn.k / len(rows), atol=0.03)


def test_silence_is_told_from_the_topology():
    assert System(TOY / "exp/tri2").model.transitions.silence_phones == (1, 2, 3, 4, 5)


def test_the_conf_is_found_above_the_model_and_a_bad_one_is_only_a_warning(toy, caplog):
    conf = find_mfcc_conf(toy / "exp/tri3")
    assert (conf, read_mfcc_conf(conf)) == (toy / "conf/mfcc.conf", MFCC)
    rewrite(conf, "--num-ceps=many\n")
    assert System("exp/tri3").front_end.kind == "13 cepstra"
    assert "conf/mfcc.conf is left out" in caplog.text and "--num-ceps=many" in caplog.text


def test_the_derived_prior_predicts_the_training_speakers_transforms(toy):
    """Eight warps, of a transform's hundreds of entries, explain much of how speakers differ."""
    prior = System("exp/tri3").prior(FMLLR_PRIOR).distribution.likeliest
    paths = Path("exp/tri3").glob("trans.*")
    found = np.array([w for path in paths for _, w in io.read_archive(path, io.MATRIX)])
    root = np.linalg.cholesky(prior.precision[0])
    changes = np.einsum("nde,def->dfn", found - found.mean(0), root).reshape(-1, len(found))
    warps = np.einsum("der,def->dfr", prior.loading[0, ..., :8], root).reshape(-1, 8)
    assert explained(warps @ np.linalg.lstsq(warps, changes, rcond=None)[0], changes) > 0.2
