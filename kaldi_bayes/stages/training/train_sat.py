"""The `train-sat` stage."""

import logging
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.experiment.model_dir import MLLR_SAT
from kaldi_bayes.experiment.system import MLLR_PRIOR, SI_PRIOR, System
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.settings.training import BlockOptions, NewPriorOptions, SatOptions
from kaldi_bayes.stages.training.passes import (
    Arrays,
    Inputs,
    Pass,
    Training,
    gaussians_in,
    state_of,
)
from kaldi_bayes.stages.training.publishing import publish, with_priors
from kaldi_bayes.training import sat
from kaldi_bayes.training.block_model import BlockModel
from kaldi_bayes.transforms.algebra import pack, unpack
from kaldi_bayes.transforms.space import TransformSpace

log = logging.getLogger(__name__)


def _to_vector(model: BlockModel) -> Floats:
    assert model.transform is not None
    spread = [] if model.covariance is None else [pack(model.covariance).ravel()]
    return np.concatenate([model.transform.ravel(), *spread])


def _from_vector(model: BlockModel, vector: Floats, shape: tuple[int, int, int]) -> BlockModel:
    mean, spread = np.split(vector.astype(np.float64), [np.prod(shape)])
    covariance = unpack(spread.reshape(*shape[:2], -1)) if len(spread) else None
    return replace(model, transform=mean.reshape(shape), covariance=covariance)


@dataclass(frozen=True)
class _SatPass(Pass):
    """Update every block's transform, then the weights, and the means or else the variances."""

    for_means: bool
    estimate: str
    tau: float
    num_classes: int
    silence_phones: tuple[int, ...]
    keeps = True

    def accumulate(self, inputs: Inputs) -> Arrays:
        model = inputs.system.model
        if self.estimate == "ml":
            options = TransformOptions(num_classes=self.num_classes)
            space, belief = TransformSpace.build(model, self.silence_phones, options), None
        else:
            prior = inputs.system.stream(MLLR_PRIOR).prior
            space, belief = prior.space, prior.distribution
        uncertain = self.estimate == "posterior"
        update = sat.TransformUpdate(space.free, belief, uncertain, self.blocks.stats_weight)
        family = space.family(gaussians_in(inputs.state, model.gaussians))
        total, bound = sat.empty_sums(family.gaussians, self.for_means), 0.0
        for block in inputs.blocks:
            adapted = BlockModel(family, num_utterances=len(block))
            if block.key in inputs.kept:
                adapted = _from_vector(adapted, inputs.kept[block.key], space.shape)
            speech = ((each.utterance.features, each.alignment) for each in block)
            adapted, sums, own = update(model, adapted, speech)
            sat.add_block(total, adapted, sums)
            inputs.keep(block.key, _to_vector(adapted))
            bound += own
        return {**total, "bound": np.array(bound)}

    def update(self, system: System, state: Arrays, sums: Arrays) -> tuple[Arrays, str]:
        smoothing = sat.Smoothing(system.model.gaussians, self.tau)
        gaussians, frames = gaussians_in(state, smoothing.origin), sums["counts"].sum()
        objective = (sums["bound"] - smoothing.penalty(gaussians)) / frames
        message = (
            f"objective {objective:.4f} a frame over {frames:.0f} frames; "
            f"updated the {'means' if self.for_means else 'variances'} and weights."
        )
        return state_of(smoothing.maximise(gaussians, sums)), message


def _speaker_independent(system: System, target: Path) -> System:
    """Return the system itself or, if it is adaptively trained, one made of its `final.alimdl`."""
    if system.si_model is None:
        return system
    log.info("Starting from %s, which is speaker-independent.", system.si_model.name)
    shutil.rmtree(target, ignore_errors=True)
    system.copy_to(target, without=["trans.*", "raw_trans.*", MLLR_SAT])
    (target / "final.alimdl").replace(target / "final.mdl")
    if (system.path / SI_PRIOR).exists():
        shutil.copyfile(system.path / SI_PRIOR, target / MLLR_PRIOR)
    return System(target)


def train_sat(
    data_dir: Path,
    lang_dir: Path,
    ali_dir: Path,
    exp_dir: Path,
    options: SatOptions,
    blocks: BlockOptions,
    prior: NewPriorOptions,
    failures: FailureOptions,
    jobs: JobOptions,
) -> None:
    """Write `exp_dir`: a canonical model for mean transforms, and their prior."""
    paths = data_dir, lang_dir, ali_dir, exp_dir
    training = Training.begin("sat", paths, failures.max_failed, jobs)
    silence = training.lang.silence_phones
    source = System(ali_dir).checked_for_training(training.lang, needs_fmllr=False)
    system = _speaker_independent(source, training.work_dir / "si")
    if options.estimate != "ml" and not (
        MLLR_PRIOR in system.prior_files
        and system.stream(MLLR_PRIOR).family.num_classes == prior.num_classes
    ):
        system = with_priors(training, system, prior)
    passes = [
        _SatPass(
            for_means, options.estimate, options.tau, prior.num_classes, silence, blocks=blocks
        )
        for for_means in (True, False) * options.num_iters
    ]
    state = training.run(training.data(system), passes)
    publish(training, system, gaussians_in(state, system.model.gaussians), prior, mllr_sat=True)
