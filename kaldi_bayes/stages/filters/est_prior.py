"""The filter `est-prior`: the last part of `train-prior`."""

import logging
from collections.abc import Sequence
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.settings.filters import (
    SpaceOptions,
    SpeakerMapOptions,
)
from kaldi_bayes.settings.priors import PriorOptions
from kaldi_bayes.stages.filters.reading import counting, read_speakers, warn_of_silent_speakers
from kaldi_bayes.stages.filters.statistics import Sums, named_target
from kaldi_bayes.training.priors import estimate_prior

log = logging.getLogger(__name__)


def est_prior(
    lang_dir: Path,
    exp_dir: Path,
    inputs: Sequence[str],
    output: Path,
    space: SpaceOptions,
    options: PriorOptions,
    mapping: SpeakerMapOptions,
) -> None:
    """Write the prior over transforms, of which each key has one."""
    lang = LangDir(lang_dir)
    system = System(exp_dir).checked_for_training(lang)
    target = named_target(lang, system, space)
    owners = read_speakers(mapping.utt2spk)
    if not output.parent.is_dir():
        raise InputError(f"{output}: cannot write: there is no directory {output.parent}")
    with counting(0, "statistics") as (job, files):
        sums = Sums(inputs, None, files)
        if not sums:
            raise InputError(f"There are no statistics in {' or '.join(inputs)}.")
        if sums.fingerprint != target.space.fingerprint:
            raise InputError(
                f"{sums.first}: these statistics are not for {target.model.name} with these "
                "options. Give est-prior the directories and options that acc-stats had."
            )
        if owners is not None and (strangers := sums.keys() - owners.keys()):
            raise InputError(f"{mapping.utt2spk} has no entry for {min(strangers)}")
        speakers = {key: key if owners is None else owners[key] for key in sums}
        warn_of_silent_speakers(owners, set(speakers.values()), mapping.utt2spk)
        derived = system.derived_prior(target.file, target.space)
        estimate_prior(speakers, sums.__getitem__, derived, options).save(output)
        log.info("Wrote %s. An experiment directory calls it %s.", output, target.file)
        job.done(len(sums))
