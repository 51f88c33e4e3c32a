"""The `train-prior` stage."""

from pathlib import Path

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.stages import TrainPriorOptions
from kaldi_bayes.workflows.training.priors import train_priors


def train_prior(
    data_dir: Path,
    lang_dir: Path,
    ali_dir: Path,
    exp_dir: Path,
    transform: TransformOptions,
    prior: PriorOptions,
    options: TrainPriorOptions,
    jobs: JobOptions,
) -> None:
    """Write `exp_dir`: a copy of the system in `ali_dir`, with priors beside it."""
    data, lang = DataDir(data_dir), LangDir(lang_dir)
    system = System(ali_dir).checked_for_training(lang)
    train_priors(data, lang, system, exp_dir, transform, prior, options, jobs)
