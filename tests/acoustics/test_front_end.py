"""What is inferred of a model's features, and how a change of the spectrum reaches them."""

from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.acoustics.front_end import FrontEnd, cosines
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.io.audio_features import FeatureExtractor, Mfcc, MfccOptions
from kaldi_bayes.io.feature_steps import Cmvn, Deltas
from kaldi_bayes.training.model_prior import spectral_changes
from kaldi_bayes.transforms.algebra import extend
from tests.acoustics.cepstra import MFCC, PLAIN, explained
from tests.conftest import TOY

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


def first_warp(front_end):
    return front_end.carried(spectral_changes(front_end.num_cepstra))[..., 0]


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


@pytest.mark.parametrize("norm_means", [True, False])
def test_a_change_acts_about_the_mean_spectrum_wherever_the_features_put_that(speech, norm_means):
    rng, raw = np.random.default_rng(0), np.concatenate(speech[1][:3]).astype(float)
    matrix = np.eye(39, 40) + 0.05 * rng.normal(size=(39, 40))
    matrix[:, -1] = rng.normal(0, 10, 39)
    pipeline = io.FeaturePipeline(Cmvn(norm_means), Deltas(), matrix)
    change, mean = 0.1 * rng.normal(size=(13, 13)), rng.normal(0, 10, 13)
    stats = np.append(mean, 1)[None]
    features = pipeline.apply(mean + raw, stats)
    changed = pipeline.apply(mean + raw + raw @ (MFCC.matrix() @ change @ PLAIN).T, stats)
    size = len(features)
    gaussians = Gaussians(np.arange(size + 1), np.zeros(size), features, np.ones((size, 39)))
    carried = FrontEnd.of(pipeline, gaussians, MFCC).carried(change[None])[..., 0]
    np.testing.assert_allclose(extend(features) @ carried.T, changed - features, atol=0.05)


@pytest.mark.parametrize("options", [{}, {"cepstral_lifter": 10.0}, {"htk_compat": True}])
def test_the_options_matrix_turns_plain_cepstra_into_the_mfccs_of_the_same_audio(options):
    samples = np.random.default_rng(0).normal(0, 0.1, 2000).astype(np.float32)
    plain, wanted = (
        FeatureExtractor(Mfcc(use_energy=False, **own)).extract([samples])[0]
        for own in ({"cepstral_lifter": 0.0}, options)
    )
    np.testing.assert_allclose(plain @ replace(MFCC, **options).matrix().T, wanted, atol=1e-3)


def test_a_pipeline_that_cannot_give_the_models_features_has_no_front_end(speech):
    system, _ = speech
    narrow = replace(system.pipeline, matrix=system.pipeline.matrix[1:])
    assert FrontEnd.of(narrow, system.model.gaussians) is None
