"""The `train-mpe` stage."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.system import MLLR_PRIOR, System
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.settings.training import CriterionOptions, MpeOptions, NewPriorOptions
from kaldi_bayes.stages.training.map_transforms import EstimateTransforms
from kaldi_bayes.stages.training.passes import (
    Arrays,
    Inputs,
    Pass,
    Training,
    gaussians_in,
    state_of,
)
from kaldi_bayes.stages.training.publishing import publish, with_priors
from kaldi_bayes.training import ebw
from kaldi_bayes.training.block_model import BlockModel
from kaldi_bayes.training.criteria import Criterion
from kaldi_bayes.transforms.families import Family, Fmllr


@dataclass(frozen=True)
class _EbwPass(Pass):
    """One iteration. Speakers keep the transforms that they have under the source model."""

    criterion: Criterion
    options: MpeOptions

    def accumulate(self, inputs: Inputs) -> Arrays:
        system = inputs.system
        gaussians = gaussians_in(inputs.state, system.model.gaussians)
        space = system.stream(MLLR_PRIOR).prior.space if system.is_mllr_sat else None
        family: Family = Fmllr(gaussians) if space is None else space.family(gaussians)
        total, objective = ebw.empty_sums(gaussians, space is not None), np.zeros(2)
        for block in inputs.blocks:
            transform = None
            if space is not None:
                transform = inputs.kept[block.key].astype(np.float64).reshape(space.shape)
            model = BlockModel(family, transform, num_utterances=len(block))
            examples = (each.example(system.takes_fmllr) for each in block)
            contrast = self.criterion.contrast(system.model.transitions, model, examples)
            ebw.add_block(total, model, contrast)
            objective += contrast.objective, contrast.frames
        return {**total, "objective": objective}

    def update(self, system: System, state: Arrays, sums: Arrays) -> tuple[Arrays, str]:
        gaussians = gaussians_in(state, system.model.gaussians)
        gaussians = ebw.maximise(gaussians, sums, self.criterion.options.smoothing, self.options)
        return state_of(gaussians), f"{self.criterion.describe(*sums['objective'])}."


def train_mpe(
    data_dir: Path,
    lang_dir: Path,
    src_dir: Path,
    denlat_dir: Path,
    exp_dir: Path,
    options: MpeOptions,
    criterion: CriterionOptions,
    prior: NewPriorOptions,
    failures: FailureOptions,
    jobs: JobOptions,
) -> None:
    """Write `exp_dir`: the system of `src_dir` after discriminative training, with new priors."""
    paths = data_dir, lang_dir, src_dir, denlat_dir, exp_dir
    training = Training.begin("mpe", paths, failures.max_failed, jobs)
    system, denlats = System(src_dir).checked_for_training(training.lang), DecodeDir(denlat_dir)
    passes: list[Pass] = [_EbwPass(Criterion(criterion, training.lang.silence_phones), options)]
    passes *= options.num_iters
    data = training.data(system, denlats)
    if system.is_mllr_sat:
        passes.insert(0, EstimateTransforms((MLLR_PRIOR,)))
        if MLLR_PRIOR not in system.prior_files:
            system = with_priors(training, system, prior)
            data = training.data(system, denlats)
    gaussians = gaussians_in(training.run(data, passes), system.model.gaussians)
    publish(training, system, gaussians, prior, system.is_mllr_sat)
