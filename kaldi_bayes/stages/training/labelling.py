"""Find the alignments and fMLLR transforms of training speech, or make those that are missing."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.archives import ALIGNMENTS, AliDir, ArchiveIndex, index_job_archives
from kaldi_bayes.experiment.corpus import Corpus, CorpusSpec, Decoded, Transcribed
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.lang_lexicon import LangLexicon
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.lists import aligned
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.io.codec import Codec, T
from kaldi_bayes.jobs import Job, check_failures, choose_num_jobs, split_speakers
from kaldi_bayes.jobs.drafts import matches
from kaldi_bayes.recognition.words import WordAligner
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.settings.decoding import SearchOptions
from kaldi_bayes.stages.steps import Steps
from kaldi_bayes.stages.training.data import Aligned, TrainingBlock
from kaldi_bayes.stages.training.map_transforms import map_transform
from kaldi_bayes.stages.training.passes import Training
from kaldi_bayes.training.screening import misfits

log = logging.getLogger(__name__)

_TRANSFORMS = "trans.JOB"


@dataclass(frozen=True)
class Labelling:
    """Writes alignments into a folder. With neither archive, it aligns the transcripts."""

    corpus: CorpusSpec
    lang: LangDir
    folder: Path
    speakers: tuple[str, ...]
    alignments: ArchiveIndex | None = None
    lattices: ArchiveIndex | None = None
    with_transforms: bool = False

    def run(self, name: str, steps: Steps, max_failed: float) -> None:
        """Run the jobs. Raise InputError if too many utterances get no alignment."""
        data, lang, folder = self.corpus.data, self.lang, self.folder
        folder.mkdir(exist_ok=True)
        steps = steps.reading(*data.existing("text"), lang.path, lang / "phones")
        written = [folder / each for each in (ALIGNMENTS, _TRANSFORMS)[: 1 + self.with_transforms]]
        total = sum(len(data.spk2utt[speaker]) for speaker in self.speakers)
        counts = steps.run(name, _label, self, written, total, len(self.speakers))
        check_failures(counts, max_failed, f"utterances of {data}")
        io.write_file(folder / "num_jobs", b"%d\n" % min(steps.count, len(self.speakers)))


def find_labels(
    training: Training, system: System, decoded: DecodeDir | None, folder: Path
) -> Path:
    """Return a directory that has the data's alignments and, for a SAT system, its transforms.

    That is the system's own if it can be. Otherwise jobs write `folder`, from the best paths of
    `decoded`, or else from the system's alignments, or else from the transcripts.
    """
    data, jobs, max_failed = training.data_dir, training.jobs, training.max_failed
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
    speakers, given = tuple(data.spk2utt), (alignments, lattices)
    steps = Steps(training.exp_dir, jobs, choose_num_jobs(jobs, len(speakers)))
    work = Labelling(corpus, training.lang, folder, speakers, *given, system.takes_fmllr)
    work.run("label", steps.reading(*corpus.inputs, *system.inputs), max_failed)
    return folder


def _covers(system: System, pattern: str, codec: Codec[T], keys: Iterable[str], work: Path) -> bool:
    """Say whether some archives of the system's have any of the keys."""
    if not matches(system.path, pattern):
        return False
    with index_job_archives(system.path, pattern, codec, work).open(codec) as table:
        return any(key in table for key in keys)


def _label(spec: Labelling, job: Job) -> None:
    system, data = spec.corpus.system, spec.corpus.data
    spk2utt = {name: data.spk2utt[name] for name in spec.speakers}
    with ExitStack() as files:
        corpus, path = files.enter_context(spec.corpus.open()), spec.folder / f"ali.{job.index}.gz"
        write = files.enter_context(io.sorted_archive(path, io.INT_VECTOR))
        if spec.with_transforms:
            write_transform = files.enter_context(TransformDir(spec.folder).writer(job.index))
            stream = system.stream(FMLLR_PRIOR)
        source: Decoded | Transcribed | WordAligner
        if spec.lattices is not None:
            source = corpus.decoded(spec.lattices, files)
        elif spec.alignments is not None:
            source = corpus.transcribed(spec.alignments, files)
        else:
            source = WordAligner(system, LangLexicon(spec.lang), AlignerOptions(environment=False))
        for name in split_speakers(spk2utt, job.count)[job.index - 1]:
            found = _alignments(source, corpus, spk2utt[name], job)
            for utt, tids in found.items():
                write(utt, tids)
                job.done()
            if spec.with_transforms and found:
                write_transform(name, _transform(system, stream, corpus, found))


def _alignments(
    source: Decoded | Transcribed | WordAligner, corpus: Corpus, utts: Sequence[str], job: Job
) -> dict[str, Ints]:
    """Return one speaker's alignments, and count the utterances that get none."""
    if isinstance(source, WordAligner):
        features = io.Lookup(dict.fromkeys(utts), corpus.features)
        result = source.search(features, corpus.data.text or {})
        for utt, fault in result.faults.items():
            job.failed(utt, fault)
        return {utt: path.tids for utt, path in result.paths.items()}
    found = {}
    for utt in utts:
        try:
            found[utt] = source.load(utt).lattice.best_alignment(SearchOptions.acwt)
        except UtteranceError as error:
            job.failed(utt, error)
    return found


def _transform(
    system: System, stream: Stream, corpus: Corpus, alignments: Mapping[str, Ints]
) -> Floats:
    """Return a speaker's MAP fMLLR transform, or the prior's mean if their speech gives none."""

    def load(utt: str) -> Aligned:
        return Aligned(own := aligned(corpus.features(utt), alignments[utt]), own)

    odd = misfits({utt: load(utt).fit(system) for utt in alignments}, stream.model.gaussians.dim)
    with suppress(*UNUSABLE):
        if utts := [utt for utt in alignments if utt not in odd]:
            return np.asarray(map_transform(stream, TrainingBlock(utts[0], utts, load), 1.0)[0][0])
    return np.asarray(stream.prior.distribution.mean[0])
