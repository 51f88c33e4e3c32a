"""The prior that is derived from a model, and what it infers of the features."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.acoustics.front_end import FrontEnd, MfccOptions, cosines
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.mfcc_conf import find_mfcc_conf, read_mfcc_conf
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.io.feature_steps import Deltas
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.training.model_prior import average_frame, spectral_changes
from kaldi_bayes.transforms.algebra import extend
from kaldi_bayes.transforms.space import TransformSpace
from kaldi_bayes.transforms.statistics import Regression
from tests.conftest import TOY, rewrite
from tests.factories import SILENCE, tiny_model

MFCC = MfccOptions(use_energy=False)
PLAIN = np.linalg.inv(MFCC.matrix())  # from the toy's features to plain cepstra
# Other features of the same speech, as matrices on the toy's: name, matrix, conf, what is inferred.
KINDS = {
    "as configured": (np.eye(13), MFCC, "13 MFCCs"),
    "no conf": (np.eye(13), None, "13 cepstra"),
    "energy": (MfccOptions().matrix() @ PLAIN, MfccOptions(), "13 MFCCs"),
    "no lifter, unlike the conf": (PLAIN, MFCC, "13 cepstra"),
    "small, as PLPs are": (np.diag([0.2] + [0.02] * 12), MFCC, "13 cepstra"),
    "HTK's order": (
        replace(MFCC, htk_compat=True).matrix() @ PLAIN,
        replace(MFCC, htk_compat=True),
        "13 MFCCs",
    ),
    "filter banks": (cosines(13, 13).T @ PLAIN, MFCC, "13 filter banks"),
}


@pytest.fixture(scope="module")
def speech():
    """The toy's system without SAT, and some of its raw features, less their means."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(TOY)
        data, system = DataDir("data/train"), System(TOY / "exp/tri2")
        raws = [data.raw_features(utt) for utt in data.utterances[::6]]
    return system, [raw - raw.mean(0) for raw in raws]


def explained(found, truth):
    return 1 - np.sum((found - truth) ** 2) / np.sum(truth**2)


def first_warp(front_end):
    return front_end.carried(spectral_changes(front_end.num_cepstra))[..., 0]


def test_a_warps_matrix_moves_cepstra_as_resampling_the_spectrum_does():
    cepstra, axis = np.random.default_rng(0).normal(size=13), (np.arange(2000) + 0.5) / 2000
    basis, step = cosines(13, 2000), 1e-3
    warped = np.interp(axis + step * np.sin(np.pi * axis), axis, cepstra @ basis)
    moved = (basis @ warped / 2000 - cepstra) / step
    change = spectral_changes(13)[0] @ cepstra
    assert explained(change * (moved @ change) / (change @ change), moved) > 0.999


@pytest.mark.parametrize("kind", KINDS)
def test_the_warp_through_lda_is_that_of_regression_on_warped_speech(speech, kind):
    (system, raws), (matrix, conf, inferred) = speech, KINDS[kind]
    pipeline, warp = system.pipeline, MFCC.matrix() @ spectral_changes(13)[0] @ PLAIN
    spliced = np.concatenate([pipeline.context.apply(raw) for raw in raws])
    each_frame = np.eye(spliced.shape[1] // 13)
    xi = extend(spliced @ pipeline.matrix.T)
    moved = spliced @ (pipeline.matrix @ np.kron(each_frame, warp)).T
    truth = xi @ np.linalg.lstsq(xi, moved, rcond=None)[0]
    other = replace(pipeline, matrix=pipeline.matrix @ np.kron(each_frame, np.linalg.inv(matrix)))
    front_end = FrontEnd.of(other, system.model.gaussians, conf)
    assert front_end.kind == inferred
    assert explained(xi @ first_warp(front_end).T, truth) > 0.7


def test_the_warp_through_deltas_is_exact_and_leaves_pitch_alone(speech):
    rng, (system, raws) = np.random.default_rng(0), speech
    raws = [np.column_stack([raw, rng.normal(size=(len(raw), 3))]) for raw in raws]
    features = np.concatenate([Deltas().apply(raw) for raw in raws])
    means = features[:: len(features) // 500]
    size = len(means)
    variances = np.tile(features.var(0) / 10, (size, 1))
    gaussians = Gaussians(np.arange(size + 1), np.zeros(size), means, 1 / variances)
    pipeline = replace(system.pipeline, context=Deltas(), matrix=None)
    warp = np.zeros((16, 16))
    warp[:13, :13] = MFCC.matrix() @ spectral_changes(13)[0] @ PLAIN
    found = first_warp(FrontEnd.of(pipeline, gaussians, MFCC))
    np.testing.assert_allclose(found, np.kron(np.eye(3), warp) @ np.eye(48, 49), atol=1e-6)
    assert FrontEnd.of(pipeline, gaussians, None).kind == "13 cepstra"


def test_a_pipeline_that_cannot_give_the_models_features_has_no_front_end(speech):
    system, _ = speech
    narrow = replace(system.pipeline, matrix=system.pipeline.matrix[1:])
    assert FrontEnd.of(narrow, system.model.gaussians) is None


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


def test_silence_is_told_from_the_topology(speech):
    assert speech[0].model.transitions.silence_phones == (1, 2, 3, 4, 5)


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
