"""The toy's model, lexicon and training speech, which Kaldi aligned."""

import functools

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.alignment.graphs import GraphCompiler, Network
from kaldi_bayes.alignment.scoring import FrameScorer
from kaldi_bayes.alignment.search import Scales, Search
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.io.fsts import FST
from kaldi_bayes.text.lexicon import FstLexicon
from tests.conftest import TOY

LANG = LangDir(TOY / "data/lang")
SYSTEM = ModelDir(TOY / "exp/tri2")
SCALES = Scales(0.1, 1.0, 0.1)


@functools.cache
def lexicon():
    return FstLexicon(io.read_object(LANG / "L.fst", FST), LANG.optional_silence[0])


@functools.cache
def compiler():
    return GraphCompiler(SYSTEM.model, LANG.optional_silence[0])


@functools.cache
def scorer():
    return FrameScorer(SYSTEM.model.transitions, SYSTEM.model.gaussians)


def search():
    return Search(scorer(), SCALES)


def graph_of(words, gaps=None):
    said = [lexicon().pronunciations(word) for word in LANG.word_ids(words)]
    return compiler().compile(Network.of_words(said, lexicon().pauses, gaps))


def path_of(words, features):
    graph = graph_of(words)
    return graph.path(search().best_path(graph.graph, features, 50.0)[0], scorer().transitions)


@functools.cache
def utterances():
    """The features and words of some training speech."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(TOY)
        data = DataDir("data/train")
        return [(data.features(u, SYSTEM.pipeline), data.text[u]) for u in data.utterances[:60]]


def speech(count):
    features, words = zip(*utterances()[:count], strict=True)
    return np.concatenate(features), [word for own in words for word in own]
