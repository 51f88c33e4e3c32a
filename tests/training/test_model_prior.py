"""The prior that is derived from a model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.acoustics.front_end import cosines
from kaldi_bayes.experiment.model_dir import find_mfcc_conf, read_mfcc_conf
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.training.model_prior import average_frame, derive_prior, spectral_changes
from kaldi_bayes.transforms.algebra import extend
from kaldi_bayes.transforms.space import TransformSpace
from kaldi_bayes.transforms.statistics import Regression
from tests.acoustics.cepstra import MFCC, explained
from tests.conftest import TOY, rewrite
from tests.factories import SILENCE, tiny_model

AXIS, BASIS = (np.arange(2000) + 0.5) / 2000, cosines(13, 2000)
CEPSTRA = np.random.default_rng(0).normal(size=13)
WARPS, RANGES, COLOURS = np.split(spectral_changes(13), [8, 12])


def size_of(change, moved):
    """Return the multiple of a move of the log spectrum that a matrix makes. It must be one."""
    found, wanted = change @ CEPSTRA, BASIS @ moved / len(AXIS)
    size = found @ wanted / (wanted @ wanted)
    assert explained(size * wanted, found) > 0.999
    return size


def test_each_warp_resamples_the_spectrum_and_a_finer_one_moves_it_less():
    spectrum, step, sizes = CEPSTRA @ BASIS, 1e-3, []
    for order, warp in enumerate(WARPS, 1):
        warped = np.interp(AXIS + step * np.sin(order * np.pi * AXIS), AXIS, spectrum)
        sizes.append(size_of(warp, (warped - spectrum) / step))
    # So all stretch the axis alike, by about as much as vocal tracts differ in length.
    assert np.pi * np.arange(1, 9) * sizes == pytest.approx(0.08, rel=0.1)


def test_each_range_scales_the_spectrum_by_band_and_a_finer_one_scales_it_less():
    bands = np.cos(np.pi * np.arange(4)[:, None] * AXIS)
    sizes = list(map(size_of, RANGES, bands * (CEPSTRA @ BASIS)))
    assert 0.1 > sizes[0] > sizes[1] > sizes[2] > sizes[3] > 0.01


def test_each_colour_adds_one_ripple_that_follows_the_level_and_a_finer_one_is_fainter():
    sizes = list(map(size_of, COLOURS, CEPSTRA[0] * BASIS[1:7]))
    assert (np.diff([0.1, *sizes, 0]) < 0).all()


def test_silences_means_follow_a_change_of_the_spectrum_half_as_far_as_speechs():
    system = System(TOY / "exp/tri2")
    model, gaussians = system.model, system.model.gaussians
    space = TransformSpace.build(model, model.transitions.silence_phones, TransformOptions("mllr"))
    loading = derive_prior(space, gaussians, gaussians, system.front_end).loading
    silence = space.tree.classes[gaussians.offsets[model.transitions.pdf[1]]]
    assert loading.any() and np.allclose(2 * loading[silence], loading[1 - silence])


def test_the_mean_of_fmllr_leads_most_of_the_way_from_the_plain_model_to_the_adapted_one():
    model, shift = tiny_model(np.random.default_rng(0)), np.array([0.3, -0.2])
    space = TransformSpace.build(model, [SILENCE], TransformOptions("fmllr"))
    plain = replace(model.gaussians, means=model.gaussians.means - shift)
    (mean,) = derive_prior(space, model.gaussians, plain, None).mean
    assert (extend(plain.means) @ mean.T - plain.means) / shift == pytest.approx(0.7, abs=0.1)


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
