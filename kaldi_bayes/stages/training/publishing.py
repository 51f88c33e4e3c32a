"""The experiment directories that training starts from and ends with."""

import logging
import shutil
from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.jobs.receipts import digest, signature
from kaldi_bayes.jobs.specs import encode
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.training import NewPriorOptions
from kaldi_bayes.stages.training.passes import Training
from kaldi_bayes.stages.training.train_prior import train_priors

log = logging.getLogger(__name__)


def _train_priors(
    training: Training, source: System, target: Path, options: NewPriorOptions
) -> None:
    own = replace(training, exp_dir=target, jobs=replace(training.jobs, stage=0))
    form = TransformOptions(num_classes=options.num_classes)
    train_priors(own, source, form, PriorOptions(rank=options.rank))


def with_priors(training: Training, system: System, options: NewPriorOptions) -> System:
    """Return a copy of the system that has new priors. An earlier run's is kept if it is valid."""
    target, stamp = training.work_dir / "start", training.work_dir / "start.stamp"
    sources = [signature(path) for path in (*training.data_dir.inputs, system.path)]
    mark = digest([sources, encode(options), training.lang.silence_phones]).encode()
    if not (stamp.exists() and stamp.read_bytes() == mark):
        log.info("Estimating priors for the model that training starts from.")
        stamp.unlink(missing_ok=True)
        _train_priors(training, system, target, options)
        io.write_file(stamp, mark)
    return System(target)


def publish(
    training: Training,
    source: System,
    gaussians: Gaussians,
    options: NewPriorOptions,
    mllr_sat: bool,
) -> None:
    """Write the output directory: the source with these Gaussians, and new priors.

    If they are canonical for `mllr_sat`, a speaker-independent source becomes `final.alimdl`.
    """
    draft = training.work_dir / "result"
    shutil.rmtree(draft, ignore_errors=True)
    source.copy_to(draft, without=["fmllr.basis"] * mllr_sat)
    if mllr_sat and source.si_model is None:
        (draft / "final.mdl").rename(draft / "final.alimdl")
    replace(source.model, gaussians=gaussians).save(draft / "final.mdl")
    if mllr_sat:
        System(draft).mark_mllr_sat()
    _train_priors(training, System(draft), training.exp_dir, options)
    training.clean_up()
