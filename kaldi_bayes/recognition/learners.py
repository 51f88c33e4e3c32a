"""What learns a speaker in `rescore` and in `adapt-online`, as their options choose."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import MLLR_PRIOR, SI_PRIOR, System
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.hypotheses import Method
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.online.hyperparameters import Strengths
from kaldi_bayes.online.incremental import Beam, Incremental, Realigning, Thresholded
from kaldi_bayes.online.macroscopic import FullMacroscopic, Macroscopic, Serial
from kaldi_bayes.online.predictors import BayesianTransform, Predictor, Stay, TreeBias, TreeMllr
from kaldi_bayes.online.quasi_bayes import QuasiBayes
from kaldi_bayes.online.stepped import Learner
from kaldi_bayes.options import Options, pick
from kaldi_bayes.settings.adaptation import AdaptOptions
from kaldi_bayes.settings.online import MacroscopicOptions, OnlineOptions, QuasiBayesOptions
from kaldi_bayes.settings.speakers import IncrementalOptions, SpeakerModelOptions
from kaldi_bayes.speaker.blocks import Block, SpeakerBlock, UtteranceBlock
from kaldi_bayes.speaker.model import SpeakerModel
from kaldi_bayes.speaker.profile import Profile
from kaldi_bayes.transforms.prior import Prior


def new_learner(system: System, transformed: bool, options: Sequence[Options]) -> Learner:
    """Return the rule that the options name."""
    model, main = system.model_for(transformed), pick(options, OnlineOptions)
    if main.method == "quasi-bayes":
        own = pick(options, QuasiBayesOptions)
        return QuasiBayes(model, _strengths(system, model, main.tau, own), main.forgetting, own)
    macro = pick(options, MacroscopicOptions)
    name = macro.predictor if main.method == "macroscopic" else main.method.removesuffix("-map")
    if main.forgetting < 1 and name != "bayes":
        raise InputError(
            "--forgetting is for --method=quasi-bayes and --predictor=bayes. Other methods forget "
            "through --u0 or --tau."
        )
    predictor: Predictor = Stay()
    if name == "bayes":
        prior, weight = _mllr_prior(system, model), AdaptOptions().stats_weight
        predictor = BayesianTransform(model.gaussians, prior, weight, main.forgetting)
    elif name != "map":
        kind = TreeBias if name == "bias" else TreeMllr
        predictor = kind(model.gaussians, macro.num_classes, macro.min_count)
    if main.method != "macroscopic":
        return Serial(model, predictor, main.tau if main.method.endswith("map") else np.inf)
    full = macro.covariance == "full" and name == "mllr"
    return (FullMacroscopic if full else Macroscopic)(model, predictor, macro)


def _mllr_prior(system: System, model: AcousticModel) -> Prior:
    prior = system.prior(MLLR_PRIOR if model is system.model else SI_PRIOR)
    prior.check_model(model)
    return prior


def _strengths(
    system: System, model: AcousticModel, tau: float, options: QuasiBayesOptions
) -> Strengths:
    if options.hyperparameters is not None:
        return Strengths.load(options.hyperparameters, model)
    if options.epsilon is None:
        return Strengths.uniform(model, tau)
    path = system.path / "final.occs"
    counts = io.read_object(path, io.VECTOR).astype(np.float64)
    if len(counts) != model.gaussians.num_pdfs or not np.all((counts >= 0) & (counts < np.inf)):
        raise InputError(f"{path} does not hold a count for each pdf of {model.name}")
    return Strengths.of_counts(model, options.epsilon * counts)


_STRATEGIES = {"3": Incremental, "2": Realigning, "1": Beam, "threshold": Thresholded}
_BASELINE = SpeakerModelOptions(1.0, utterance_variance=0, tree_weight=0, rate_power=0)


def blocks_of(name: str, method: Method, extras: Sequence[Options] = ()) -> Callable[[], Block]:
    """Return what makes a new speaker's block. A method that estimates nothing needs none."""
    if name == "utterance" or not isinstance(method, LowerBound):
        return partial(UtteranceBlock, method)
    model = SpeakerModel(method, pick(extras, SpeakerModelOptions))
    options = pick(extras, IncrementalOptions)
    if method.options.method == "ml" or (name, options.strategy) == ("incremental", "threshold"):
        model = replace(model, options=_BASELINE, is_robust=False)
    if name == "incremental":
        return partial(_STRATEGIES[options.strategy], model, options)
    return partial(SpeakerBlock if name == "speaker" else Profile, model)
