from dataclasses import replace

import numpy as np

from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.recognition.learners import blocks_of
from kaldi_bayes.settings import constants
from kaldi_bayes.speaker.strengths import learnt_strengths
from tests.factories import (
    dense_covariance,
    random_alignment,
    random_prior,
    sample_features,
    tiny_model,
)
from tests.online.speech import bound

MODEL = tiny_model(np.random.default_rng(0), 3, 1, 20)
STREAM = Stream(MODEL, random_prior(np.random.default_rng(1), MODEL, spread=0.1, num_classes=1))


def strengths(utterance_spread, accent, utterances=10):
    rng, prior = np.random.default_rng(2), STREAM.prior.distribution.likeliest
    root = np.linalg.cholesky(utterance_spread * dense_covariance(prior))

    def speaker():
        shifts = accent * rng.normal(size=(22, 3))
        for _ in range(utterances):
            tids = random_alignment(rng, MODEL, [1, *rng.integers(2, 22, 50).tolist()], 300)
            transform = prior.mean[0] + (root @ rng.normal(size=12)).reshape(3, 4)
            phones = MODEL.transitions.state_phone[MODEL.transitions.state[tids]]
            yield aligned(sample_features(rng, MODEL, tids, transform) + shifts[phones], tids)

    return learnt_strengths(STREAM, (speaker() for _ in range(25)))


def test_each_strength_follows_its_own_cause():
    plain, restless, accented = strengths(0.1, 0), strengths(2.0, 0), strengths(0.1, 0.3)
    assert plain["utterance"] < 0.4 and restless["utterance"] > 1
    assert 0.07 < accented["phone"] < 0.14 and max(plain["phone"], restless["phone"]) < 0.005
    assert accented["gaussian"] < constants.TREE_SPREADS["gaussian"]


def test_speakers_with_one_utterance_teach_nothing():
    assert strengths(1.0, 0.3, utterances=1) == {}


def test_a_speakers_model_takes_the_learnt_spread_of_utterances():
    method = bound()
    (stream,) = method.streams
    learnt = replace(stream, prior=replace(stream.prior, strengths={"utterance": 0.2}))
    models = [blocks_of("folds", each)().model for each in (method, method.having([learnt]))]
    assert [model.terms[0].scale for model in models] == [constants.UTTERANCE_SPREAD, 0.2]
