import numpy as np
import pytest

from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.frame_scores import FrameScores
from tests.factories import pdf_loglikes, search_loglikes, tiny_model


@pytest.mark.parametrize("seed", range(6))
def test_the_scores_are_the_weighted_sum_of_each_streams_log_likelihoods(seed):
    rng = np.random.default_rng(seed)
    dim, per_pdf, phones, frames = rng.integers(1, [41, 12, 80, 700])
    offset = rng.normal(size=dim) * 100  # Far from zero, where float32 would lose the digits.
    streams, wanted = [], 0
    for weight in (0.6, 0.4):
        g = tiny_model(rng, dim, per_pdf, phones).gaussians
        g, features = g.with_means(g.means + offset), 2 * rng.normal(size=(frames, dim)) + offset
        streams.append((weight, g.whitened, features))
        wanted += weight * pdf_loglikes(g, features)
    scores = FrameScores(tuple(streams))
    found = search_loglikes(scores)
    assert found.shape == scores.shape
    assert np.abs(found - wanted).max() < 0.062  # what the rough exponential may cost


@pytest.mark.parametrize("value", [1e20, np.nan])
def test_features_that_have_no_likelihood_are_refused(value):
    scorer = tiny_model(np.random.default_rng(0)).gaussians.whitened
    with pytest.raises(UtteranceError, match="too large"):
        FrameScores.of(scorer, np.full((3, 2), value))
