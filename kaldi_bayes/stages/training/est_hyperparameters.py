"""`est-hyperparameters`: how much each of a model's parameters varies between training speakers."""

import logging
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from kaldi_bayes.errors import InputError, UtteranceError, absence
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.jobs import Job, check_failures, temporary_folder
from kaldi_bayes.jobs.worker import summary
from kaldi_bayes.online.counts import expect
from kaldi_bayes.online.hyperparameters import MomentMatcher
from kaldi_bayes.settings.online import HyperparameterOptions, OnlineOptions

log = logging.getLogger(__name__)

_BEST_GAUSSIAN_ONLY = 0.999  # the tolerance that gives whole counts, but for ties


def est_hyperparameters(
    data_dir: Path, ali_dir: Path, output: Path, options: HyperparameterOptions
) -> None:
    """Write the strengths of the quasi-Bayes prior, by the method of moments."""
    system = System(ali_dir).checked_for_training(None, needs_fmllr=False)
    data = DataDir(data_dir)
    transforms = None if options.transform_dir is None else TransformDir(options.transform_dir)
    model = system.model_for(transforms is not None)
    if not output.parent.is_dir():
        raise InputError(absence(output))
    moments, job, fixed = MomentMatcher(model), Job(1, 1), OnlineOptions(alignment="fixed")
    with temporary_folder() as scratch:
        spec = CorpusSpec.prepare(data, system, transforms, scratch)
        index = system.alignments.index(scratch)
        with spec.open() as corpus, ExitStack() as files:
            source = corpus.transcribed(index, files)
            for utts in corpus.data.spk2utt.values():
                total = ModelStats.zeros(model)
                for utt in utts:
                    try:
                        total += expect(model, source.load(utt), fixed, _BEST_GAUSSIAN_ONLY)
                        job.done()
                    except UtteranceError as error:
                        job.failed(utt, error)
                if total.counts.any():
                    moments.add(total)
    check_failures(job.counts, options.max_failed, "utterances")
    if moments.num_speakers < 2:
        raise InputError(f"The method of moments needs at least two speakers; {data_dir} has one.")
    strengths = moments.strengths()
    strengths.save(output, model)
    medians = ", ".join(f"{name} {np.median(each):.1f}" for name, each in vars(strengths).items())
    log.info("The median strengths, in frames, are: %s.", medians)
    log.info("%s", summary(job.counts))
