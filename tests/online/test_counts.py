import numpy as np
import pytest
from scipy.special import softmax

from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.online.counts import expect
from kaldi_bayes.settings.online import OnlineOptions
from tests.factories import all_alignments, pdf_loglikes, random_alignment, sample_features
from tests.online.speech import MODEL, speak


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("alignment", ["forward-backward", "viterbi"])
def test_counts_match_a_sum_over_every_state_sequence(seed, alignment):
    rng, tables, frames = np.random.default_rng(seed), MODEL.transitions, 9
    phones = [[1, 2], [3, 1], [2, 2, 4], [1]][seed]
    given = random_alignment(rng, MODEL, phones, frames)
    features = sample_features(rng, MODEL, given)
    paths = np.array(list(all_alignments(MODEL, phones, frames)))
    emissions = pdf_loglikes(MODEL.gaussians, features)[np.arange(frames), tables.pdf[paths]]
    scores = (emissions + tables.log_prob[paths]).sum(1)
    weights = np.repeat(softmax(scores * (1e9 if alignment == "viterbi" else 1)), frames)

    stats = expect(MODEL, aligned(features, given), OnlineOptions(alignment=alignment))
    counts = np.bincount(paths.ravel(), weights, len(tables.pdf))
    np.testing.assert_allclose(stats.transitions, counts, atol=1e-4)
    sums = np.bincount(tables.pdf[paths].ravel(), weights * np.tile(features[:, 0], len(paths)), 9)
    np.testing.assert_allclose(np.bincount(MODEL.gaussians.pdfs, stats.sums[:, 0]), sums, atol=1e-3)


def test_speech_that_was_cut_off_keeps_all_its_frames():
    rng = np.random.default_rng(0)
    given = random_alignment(rng, MODEL, [2, 3], 4)[:3]
    stats = expect(MODEL, aligned(sample_features(rng, MODEL, given), given), OnlineOptions())
    assert stats.counts.sum() == pytest.approx(3)


def test_a_lattice_gives_the_mean_of_its_paths_statistics():
    (utterance,), options = speak(np.random.default_rng(0), 1), OnlineOptions(alignment="fixed")
    weights = softmax(-options.acwt * np.arange(3.0))
    paths = utterance.lattice.tids.reshape(3, -1)
    parts = [expect(MODEL, aligned(utterance.features, path), options) for path in paths]
    for name, found in vars(expect(MODEL, utterance, options)).items():
        mean = sum(
            weight * getattr(part, name) for weight, part in zip(weights, parts, strict=True)
        )
        np.testing.assert_allclose(found, mean, atol=1e-6)
