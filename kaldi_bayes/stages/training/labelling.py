"""Find the alignments and fMLLR transforms of training speech, or make those that are missing."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.ali_dir import ALIGNMENTS, AliDir
from kaldi_bayes.experiment.archives import ArchiveIndex, index_job_archives
from kaldi_bayes.experiment.corpus import Corpus, CorpusSpec, Decoded, Transcribed
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.lang_lexicon import LangLexicon
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.io.codec import Codec, T
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, run_jobs
from kaldi_bayes.jobs.drafts import matches
from kaldi_bayes.recognition.words import WordAligner
from kaldi_bayes.settings.decoding import SearchOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.training.data import Aligned, TrainingBlock
from kaldi_bayes.stages.training.map_transforms import map_transform
from kaldi_bayes.training.screening import misfits

log = logging.getLogger(__name__)

_TRANSFORMS = "trans.JOB"


@dataclass(frozen=True)
class _Spec:
    """With neither `alignments` nor `lattices`, the transcripts are aligned."""

    corpus: CorpusSpec
    lang: LangDir
    alignments: ArchiveIndex | None
    lattices: ArchiveIndex | None
    folder: Path


def find_labels(
    data: DataDir,
    lang: LangDir,
    system: System,
    decoded: DecodeDir | None,
    folder: Path,
    jobs: JobOptions,
    max_failed: float,
) -> Path:
    """Return a directory that has the data's alignments and, for a SAT system, its transforms.

    That is the system's own if it can be. Otherwise jobs write `folder`, from the best paths of
    `decoded`, or else from the system's alignments, or else from the transcripts.
    """
    work_dir, alignments, lattices = folder.parent, None, None
    if decoded is not None:
        lattices, source = decoded.index(work_dir), f"the best paths in {decoded}"
    elif _covers(system, ALIGNMENTS, io.INT_VECTOR, data.utt2spk, work_dir):
        keys = [*data.spk2utt, *data.utt2spk]
        if not system.takes_fmllr or _covers(system, _TRANSFORMS, io.MATRIX, keys, work_dir):
            return system.path
        alignments, source = AliDir(system.path).index(work_dir), f"the alignments in {system}"
    elif data.has_text:
        source = f"the transcripts in {data / 'text'}, since {system} has no alignments of them"
        _ = data.text
    else:
        raise InputError(
            f"{system} has no alignments of {data}, which has no transcripts (text). Decode it "
            f"with kaldi-bayes decode, and name that decode directory in place of {system}."
        )
    estimating = " Each speaker's fMLLR transform is estimated." * system.takes_fmllr
    log.info("Learning from %s.%s", source, estimating)
    corpus = CorpusSpec(data, system, None)
    check_ready(corpus, jobs, max_failed, alignments=alignments, lattices=lattices)
    count = choose_num_jobs(jobs, len(data.spk2utt))
    folder.mkdir(exist_ok=True)
    counts = run_jobs(
        "label",
        _label,
        _Spec(corpus, lang, alignments, lattices, folder),
        count,
        work_dir.parent,
        jobs,
        total=len(data.utterances),
        inputs=[*corpus.inputs, *system.inputs, *data.existing("text"), lang.path],
        outputs=[folder / name for name in (ALIGNMENTS, _TRANSFORMS)[: 1 + system.takes_fmllr]],
    )
    check_failures(counts, max_failed, "utterances")
    io.write_file(folder / "num_jobs", b"%d\n" % count)
    return folder


def _covers(system: System, pattern: str, codec: Codec[T], keys: Iterable[str], work: Path) -> bool:
    """Say whether some archives of the system's have any of the keys."""
    if not matches(system.path, pattern):
        return False
    with index_job_archives(system.path, pattern, codec, work).open(codec) as table:
        return any(key in table for key in keys)


def _label(spec: _Spec, job: Job) -> None:
    system = spec.corpus.system
    with ExitStack() as stack:
        corpus = stack.enter_context(spec.corpus.open())
        align = _aligner(spec, corpus, stack, job)
        path = spec.folder / f"ali.{job.index}.gz"
        write = stack.enter_context(io.sorted_archive(path, io.INT_VECTOR))
        if system.takes_fmllr:
            write_transform = stack.enter_context(TransformDir(spec.folder).writer(job.index))
            stream = system.stream(FMLLR_PRIOR)
        for utts in corpus.blocks(job, 0):
            found = align(utts)
            for utt, tids in found.items():
                write(utt, tids)
                job.done()
            if system.takes_fmllr and found:
                write_transform(
                    corpus.data.utt2spk[utts[0]], _transform(system, stream, corpus, found)
                )


def _aligner(
    spec: _Spec, corpus: Corpus, files: ExitStack, job: Job
) -> Callable[[Sequence[str]], dict[str, Ints]]:
    """Return what gives one speaker's alignments. It counts the utterances that get none."""
    model = spec.corpus.system.model
    source: Decoded | Transcribed
    if (index := spec.lattices) is not None:
        source = Decoded(
            corpus, files.enter_context(index.open(io.LATTICE)), str(index.source), model
        )
    elif (index := spec.alignments) is not None:
        table = files.enter_context(index.open(io.INT_VECTOR))
        source = Transcribed(corpus, table, str(index.source), model)
    else:
        aligner = WordAligner(spec.corpus.system, LangLexicon(spec.lang))

        def of_transcripts(utts: Sequence[str]) -> dict[str, Ints]:
            result = aligner.search(corpus.features_of(utts, model), corpus.data.text or {})
            for utt, fault in result.faults.items():
                job.failed(utt, fault)
            return {utt: path.tids for utt, path in result.paths.items()}

        return of_transcripts

    def best_paths(utts: Sequence[str]) -> dict[str, Ints]:
        found = {}
        for utt in utts:
            try:
                found[utt] = source.load(utt).lattice.best_alignment(SearchOptions.acwt)
            except UtteranceError as error:
                job.failed(utt, error)
        return found

    return best_paths


def _transform(
    system: System, stream: Stream, corpus: Corpus, alignments: Mapping[str, Ints]
) -> Floats:
    """Return a speaker's MAP fMLLR transform, or the prior's mean if their speech gives none."""

    def load(utt: str) -> Aligned:
        return Aligned.of(corpus.features(utt, stream.model), alignments[utt], None)

    odd = misfits({utt: load(utt).fit(system) for utt in alignments}, stream.model.gaussians.dim)
    with suppress(*UNUSABLE):
        if utts := [utt for utt in alignments if utt not in odd]:
            return np.asarray(map_transform(stream, TrainingBlock(utts[0], utts, load), 1.0)[0][0])
    return np.asarray(stream.prior.distribution.mean[0])
