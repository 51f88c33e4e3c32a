import numpy as np
import pytest

from kaldi_bayes.speaker.utterance_term import UtteranceTerm
from kaldi_bayes.transforms.mixture import TransformMixture
from tests.factories import dense_covariance, random_gaussian, random_stats


def test_a_share_of_the_term_adds_that_share_of_its_covariance():
    prior = TransformMixture.of(random_gaussian(np.random.default_rng(0), 2, 2, rank=2))
    found = UtteranceTerm(prior, 0.5).widened(prior, 0.4).likeliest
    wanted = (1 + 0.5 * 0.4) * dense_covariance(prior.likeliest)
    np.testing.assert_allclose(dense_covariance(found), wanted, atol=1e-9)


@pytest.mark.parametrize("frames", [10, 300])
def test_utterances_drawn_from_the_model_stray_as_far_as_it_expects(frames):
    rng, total = np.random.default_rng(0), np.zeros(2)
    prior = random_gaussian(rng, 1, 3)
    term = UtteranceTerm(TransformMixture.of(prior), 0.5)
    for own in rng.multivariate_normal(prior.mean.ravel(), 0.5 * dense_covariance(prior), 300):
        stats = random_stats(rng, 1, 3, frames, transform=own.reshape(prior.mean.shape))
        total += term.strays(stats, prior.mean)
    assert total[0] == pytest.approx(total[1], rel=0.08)
