"""The `train-prior` stage."""

from pathlib import Path

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import LATTICES, DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.jobs.drafts import matches
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.stages import TrainPriorOptions
from kaldi_bayes.stages.training.priors import train_priors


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
    """Write `exp_dir`: a copy of the system in `ali_dir`, with priors beside it.

    `ali_dir` may be a decode directory instead, and the system is then its parent.
    """
    data, lang, decoded = DataDir(data_dir), LangDir(lang_dir), DecodeDir(ali_dir)
    if decoded.existing("final.mdl") or not matches(ali_dir, LATTICES):
        system = System(ali_dir).checked_for_training(lang, needs_fmllr=False)
        train_priors(data, lang, system, exp_dir, transform, prior, options, jobs)
    else:
        system = System(decoded.parent).checked(lang, decoded)
        train_priors(data, lang, system, exp_dir, transform, prior, options, jobs, decoded)
