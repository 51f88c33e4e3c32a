"""The `train-prior` stage: statistics for each training speaker, and then the priors."""

import logging
import random
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.archives import AliDir, ArchiveIndex, index_job_archives
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import LATTICES, DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.experiment.system import DMTS, System, install
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, scratch_of
from kaldi_bayes.jobs.drafts import matches
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.stages import TrainPriorOptions
from kaldi_bayes.speaker.strengths import learnt_strengths
from kaldi_bayes.stages.steps import Steps
from kaldi_bayes.stages.training.data import TrainingData, report_left_out
from kaldi_bayes.stages.training.labelling import find_labels
from kaldi_bayes.stages.training.passes import Training
from kaldi_bayes.stages.training.prior_targets import PriorPlan
from kaldi_bayes.training.priors import estimate_prior
from kaldi_bayes.transforms.statistics import Statistics, TransformStats, add_statistics
from kaldi_bayes.transforms.stored_statistics import stats_from_vector, stats_to_vector

log = logging.getLogger(__name__)


_WORK = ".prior"  # Holds the statistics, and the priors until all are ready.


@dataclass(frozen=True)
class _Accumulation:
    plan: PriorPlan
    work_dir: Path
    data: TrainingData
    block_size: int


@dataclass(frozen=True)
class _Estimation:
    plan: PriorPlan
    work_dir: Path
    corpus: CorpusSpec
    alignments: ArchiveIndex
    statistics: tuple[ArchiveIndex, ...]  # one for each target
    options: PriorOptions


def _accumulate(spec: _Accumulation, job: Job) -> None:
    """Write the statistics of each block, under the name of its first utterance."""
    targets = spec.plan.targets()
    with ExitStack() as stack:
        paths = [spec.work_dir / f"{target.file}.stats.{job.index}" for target in targets]
        writers = [stack.enter_context(io.TableWriter.to_file(p, io.VECTOR)) for p in paths]
        for block in stack.enter_context(spec.data.blocks(spec.block_size, job)):
            sums: Statistics = ()
            for utt, each in zip(block.utts, block, strict=True):
                try:
                    sums = add_statistics(
                        sums, tuple(t.statistics(each.reference) for t in targets)
                    )
                except UtteranceError as error:
                    log.warning("Leaving out %s: %s", utt, error)
            for target, writer, total in zip(targets, writers, sums, strict=False):
                writer.write(block.key, stats_to_vector(total, target.space.fingerprint))


def _estimate(spec: _Estimation, job: Job) -> None:
    """Estimate one of the priors."""
    target, index = spec.plan.targets()[job.index - 1], spec.statistics[job.index - 1]
    utt2spk = spec.corpus.data.utt2spk
    log.info("Estimating %s.", target.file)
    with index.open(io.VECTOR) as vectors:

        def read(key: str) -> TransformStats:
            return stats_from_vector(vectors[key], f"{index.source}, key {key}")[0]

        speakers = {key: utt2spk[key] for key in vectors}
        derived = spec.plan.system.derived_prior(target.file, target.space)
        prior = estimate_prior(speakers, read, derived, spec.options)
    if not target.after_fmllr:  # No speaker's model has that prior.
        prior = replace(prior, strengths=_strengths(spec, Stream(target.model, prior)))
        for name, value in prior.strengths.items():
            log.info("The spread of the %s is %.4f.", name, value)
    prior.save(spec.work_dir / f"prior.{job.index}")
    job.done()


def _strengths(spec: _Estimation, stream: Stream) -> dict[str, float]:
    """Learn them from speakers in a shuffled order, since the first few will do."""
    system, speakers = spec.plan.system, list(spec.corpus.data.spk2utt.values())
    random.Random(0).shuffle(speakers)
    with spec.corpus.open() as corpus, ExitStack() as files:
        source = corpus.transcribed(spec.alignments, files)

        def usable(utts: list[str]) -> Iterator[Utterance]:
            for utt in utts:
                with suppress(UtteranceError):  # The first step has counted it.
                    yield source.load(utt)

        return learnt_strengths(replace(stream, initial=system.si_model), map(usable, speakers))


def train_priors(
    training: Training,
    system: System,
    transform: TransformOptions,
    prior: PriorOptions,
    block_size: int = 0,
    decoded: DecodeDir | None = None,
) -> None:
    """Write a copy of the system, with priors and the alignments that they are from."""
    data, lang, exp_dir, jobs = training.data_dir, training.lang, training.exp_dir, training.jobs
    check_separate(exp_dir, data, lang, system, decoded)
    system.check_copy(exp_dir)
    scratch = scratch_of(exp_dir)
    plan, work_dir = PriorPlan(system, lang.silence_phones, transform), exp_dir / _WORK
    files = [target.file for target in plan.targets()]
    work_dir.mkdir(parents=True, exist_ok=True)

    made, plain = work_dir / "labels", CorpusSpec(data, system, None)
    inputs = *plain.inputs, *system.inputs
    if jobs.stage <= 0:
        labels = find_labels(training, system, decoded, made)
        if labels != made:
            shutil.rmtree(made, ignore_errors=True)  # An unfinished run may have left it.
        transforms = TransformDir(labels) if system.takes_fmllr else None
        corpus = CorpusSpec.prepare(data, system, transforms, scratch)
        alignments = AliDir(labels).index(scratch)
        check_ready(corpus, jobs, training.max_failed, alignments=alignments)
        spec = _Accumulation(plan, work_dir, TrainingData(corpus, alignments, None), block_size)
        steps = Steps(exp_dir, jobs, choose_num_jobs(jobs, len(data.spk2utt)), inputs)
        sums = [work_dir / f"{file}.stats.JOB" for file in files]
        counts = steps.run("acc_prior", _accumulate, spec, sums, len(data.utterances))
        report_left_out(counts)
        check_failures(counts, training.max_failed, "utterances")

    alignments = AliDir(made if made.exists() else system.path).index(scratch)
    indexes = [index_job_archives(work_dir, f"{f}.stats.JOB", io.VECTOR, scratch) for f in files]
    estimation = _Estimation(plan, work_dir, plain, alignments, tuple(indexes), prior)
    steps = Steps(exp_dir, jobs, len(files), inputs)
    steps.run("est_prior", _estimate, estimation, [work_dir / "prior.JOB"], len(files))
    written = {file: work_dir / f"prior.{number}" for number, file in enumerate(files, 1)}
    dmts = (system / DMTS[file] for file in files)  # A DMT belongs to the model, which stays.
    written |= {path.name: path for path in dmts if path.exists()}
    install(system, exp_dir, written, made if made.exists() else None)
    shutil.rmtree(work_dir)
    log.info("Wrote %s in %s.", ", ".join(written), exp_dir)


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
    lang, decoded = LangDir(lang_dir), DecodeDir(ali_dir)
    training = Training("prior", DataDir(data_dir), lang, exp_dir, options.max_failed, jobs)
    if decoded.existing("final.mdl") or not matches(ali_dir, LATTICES):
        system = System(ali_dir).checked_for_training(lang, needs_fmllr=False)
        train_priors(training, system, transform, prior, options.block_size)
    else:
        system = System(decoded.parent).checked(lang, decoded)
        train_priors(training, system, transform, prior, options.block_size, decoded)
