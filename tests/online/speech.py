"""Tiny synthetic speakers, and every kind of state for them."""

import numpy as np

from kaldi_bayes.inference.lists import aligned, costs_in_order, utterance_of_list
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.online.hyperparameters import Strengths
from kaldi_bayes.online.macroscopic import FullMacroscopic, Macroscopic, Serial
from kaldi_bayes.online.predictors import BayesianTransform, TreeBias, TreeMllr
from kaldi_bayes.online.quasi_bayes import QuasiBayes
from kaldi_bayes.online.stepped import Stepped
from kaldi_bayes.options import build_options
from kaldi_bayes.recognition.learners import blocks_of
from kaldi_bayes.settings.adaptation import ListOptions
from kaldi_bayes.settings.online import MacroscopicOptions, OnlineOptions, QuasiBayesOptions
from kaldi_bayes.settings.speakers import IncrementalOptions, SpeakerModelOptions
from tests.factories import random_alignment, random_prior, sample_features, tiny_model

MODEL = tiny_model(np.random.default_rng(0))


def shifted(bias):
    return np.column_stack([np.eye(2), [bias, bias]])


def speak(rng, count, bias=0.5, frames=40):
    """Utterances with three hypotheses each, of which the first is right."""
    utterances = []
    for _ in range(count):
        phones = [[1, *rng.permutation([2, 3, 4]).tolist()] for _ in range(3)]
        alignments = [random_alignment(rng, MODEL, each, frames) for each in phones]
        features = sample_features(rng, MODEL, alignments[0], shifted(bias))
        utterances.append(utterance_of_list(features, alignments, np.zeros(3), np.arange(3.0)))
    return utterances


def transcribed(utterance):
    return aligned(utterance.features, utterance.lattice.tids[: len(utterance.features)])


def costs(state, utterances):
    return np.array([costs_in_order(u, state.rescore(u).lattice) for u in utterances])


def bound(method="vb", form=None, **options):
    prior = random_prior(np.random.default_rng(1), MODEL, **{"num_classes": 1, **(form or {})})
    return new_method([Stream(MODEL, prior)], ListOptions(method=method, **options))


def incremental(method=None, **options):
    parts = build_options([IncrementalOptions, SpeakerModelOptions], options)
    return blocks_of("incremental", method or bound(), parts)()


def quasi_bayes(tau=5.0, forgetting=1.0, step=1, num_iters=1, alignment="fixed", **own):
    learner = QuasiBayes(MODEL, Strengths.uniform(MODEL, tau), forgetting, QuasiBayesOptions(**own))
    main = {"step": step, "num_iters": num_iters, "alignment": alignment}
    return Stepped(learner, OnlineOptions(method="quasi-bayes", **main))


def predictor(name, forgetting=1.0):
    if name == "bayes":
        prior = random_prior(np.random.default_rng(1), MODEL, spread=0.5, num_classes=1)
        return BayesianTransform(MODEL.gaussians, prior, 1.0, forgetting)
    return {"bias": TreeBias, "mllr": TreeMllr}[name](MODEL.gaussians, 2, 25.0)


def macroscopic(name="bias", u0=10.0, full=False, step=1, forgetting=1.0):
    options = MacroscopicOptions(predictor=name, u0=u0, covariance="full" if full else "diagonal")
    learner = (FullMacroscopic if full else Macroscopic)(
        MODEL, predictor(name, forgetting), options
    )
    return Stepped(learner, OnlineOptions(step=step))


CAUSAL_STATES = {
    "vb": incremental,
    "map, forgetting": lambda: incremental(bound("map"), forgetting=0.8),
    "ml": lambda: incremental(bound("ml", min_count=60)),
    "mixture": lambda: incremental(bound(form={"components": 2, "rank": 2, "num_classes": 2})),
    "diagonal": lambda: incremental(bound(form={"structure": "diagonal"})),
    "fmllr": lambda: incremental(bound(form={"transform": "fmllr", "rank": 1})),
    "plain fmllr": lambda: incremental(bound(form={"transform": "fmllr"}), utterance_variance=0),
    "ml fmllr": lambda: incremental(bound("ml", {"transform": "fmllr"}, min_count=60)),
    "lattice": lambda: incremental(bound(supervision="lattice"), learn_from="all"),
    "1best": lambda: incremental(bound(supervision="1best")),
    "strategy 2": lambda **more: incremental(
        bound(stats_weight=1),
        strategy="2",
        forgetting=0.9,
        utterance_variance=1,
        hypothesis_weight=0.5,
        **more,
    ),
    "threshold": lambda: incremental(bound("ml", min_count=60), strategy="threshold"),
    "quasi-bayes": lambda: quasi_bayes(forgetting=0.9),
    "quasi-bayes in steps": lambda: quasi_bayes(step=2, num_iters=2, alignment="viterbi"),
    "bias": macroscopic,
    "mllr": lambda: macroscopic("mllr", step=2),
    "full mllr": lambda: macroscopic("mllr", full=True),
    "bayes": lambda: macroscopic("bayes"),
    "bias-map": lambda: Stepped(Serial(MODEL, predictor("bias"), 5), OnlineOptions("bias-map")),
}
