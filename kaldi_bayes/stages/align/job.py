"""One job of `align`: compile the graphs, align, adapt to each speaker, and align again."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.alignment.fit import Fit
from kaldi_bayes.alignment.scoring import FrameScorer
from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.ali_dir import ALIGNMENTS, AliDir
from kaldi_bayes.experiment.aligner import GRAPHS, Aligner, Alignments, compile_graphs
from kaldi_bayes.experiment.corpus import Corpus
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.directory import Directory
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.dense import FrameScores
from kaldi_bayes.inference.search import UNUSABLE
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.inference.supervised import Supervised
from kaldi_bayes.io.spool import Spool, spool
from kaldi_bayes.jobs import Job, draft_of, split_speakers, temporary_folder
from kaldi_bayes.jobs.receipts import for_job
from kaldi_bayes.settings.adaptation import AdaptOptions
from kaldi_bayes.settings.alignment import AlignerOptions, AlignOptions
from kaldi_bayes.stages.align import fit_table
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.space import free_entries
from kaldi_bayes.transforms.statistics import TransformStats

log = logging.getLogger(__name__)

_STRUCTURES = {"full": "full", "diag": "diagonal", "offset": "bias"}
_WALKS = 4  # through the utterances: the two searches, adapting, and measuring the fit


@dataclass(frozen=True)
class AlignSpec:
    """What every job is told."""

    data: DataDir
    lang: LangDir
    system: System
    out: AliDir
    graphs: Directory | None  # has them already
    options: AlignOptions
    search: AlignerOptions


def adapting_stream(system: System) -> Stream:
    """Return the stream of `final.mdl`: of its fMLLR prior if it has one, or else of MLLR."""
    return system.streams(0, False)[0]


def align_job(spec: AlignSpec, job: Job) -> None:
    """Write the alignments, transforms and fit of a job's speakers."""
    with (
        temporary_folder(draft_of(spec.out.path)) as scratch_dir,
        spool(scratch_dir) as features,
        spool(scratch_dir) as transforms,
    ):
        in_draft = replace(spec, out=AliDir(draft_of(spec.out.path)))
        _Alignment(in_draft, job, features, transforms).run(scratch_dir)


class _Alignment:
    """The walks through a job's utterances. What one leaves for the next waits on disk."""

    def __init__(self, spec: AlignSpec, job: Job, features: Spool, transforms: Spool) -> None:
        self._spec, self._job = spec, job
        self._computed, self._transforms = features, transforms  # by utterance, and by speaker
        data, self._stream = spec.data, adapting_stream(spec.system)
        self._corpus, self._text = Corpus(data, spec.system.pipeline, None, ""), data.text or {}
        self._speakers = split_speakers(data.spk2utt, job.count)[job.index - 1]
        utts = (utt for speaker in self._speakers for utt in data.spk2utt[speaker])
        self._utts = sorted(utts, key=io.to_bytes)
        self._faults = {
            utt: f"{data / 'text'} has no transcript for it"
            for utt in self._utts
            if utt not in self._text
        }
        self._visits = 0

    def run(self, scratch_dir: Path) -> None:
        spec = self._spec
        graphs = for_job((spec.graphs or spec.out) / GRAPHS, self._job.index)
        if spec.graphs is None:
            utts = (utt for utt in self._utts if utt not in self._faults)
            transcripts = ((utt, spec.lang.word_ids(self._text[utt])) for utt in utts)
            compile_graphs(spec.lang, spec.system, transcripts, graphs)
        aligner = Aligner(graphs, spec.lang.optional_silence, spec.search, scratch_dir)
        with aligner.search(spec.system.model_for(False), self._features(self._utts)) as first:
            self._adapt(first)
        scored = not self._stream.family.constrained
        with aligner.search(spec.system.model, self._adapted(), scored) as final:
            self._write(final)

    def _features(self, utts: list[str]) -> Iterator[tuple[str, Floats]]:
        """Yield the utterances that have no fault so far."""
        for utt in utts:
            self._visits += 1
            self._job.show_progress(self._visits // _WALKS)
            if utt not in self._faults and utt not in self._computed:
                try:
                    self._computed[utt] = self._corpus.features(utt, self._stream.model)
                except UtteranceError as error:
                    self._faults[utt] = str(error)
            if utt not in self._faults:
                yield utt, self._computed[utt]

    def _adapt(self, first: Alignments) -> None:
        """Find every speaker's transform: the prior's, if none of their speech was aligned."""
        spec = self._spec
        weighting = AdaptOptions(stats_weight=spec.options.stats_weight)
        method = Supervised(self._stream, weighting, self._free_entries())
        for speaker in self._speakers:
            total: TransformStats | None = None
            for utt, features in self._features(spec.data.spk2utt[speaker]):
                with suppress(*UNUSABLE):  # The second search may still align it.
                    stats = method.statistics(features, first.of(utt))
                    total = stats if total is None else total + stats
            try:
                self._transforms[speaker] = method.transform(total)
            except UNUSABLE as error:
                log.warning("Cannot adapt to %s: %s", speaker, error)
                self._transforms[speaker] = method.transform(total := None)
            self._job.tally("speakers not adapted to", total is None)
        if self._stream.family.constrained:
            with TransformDir(spec.out.path).writer(self._job.index) as write:
                for speaker in self._speakers:
                    write(speaker, self._transforms[speaker][0])

    def _free_entries(self) -> Bools:
        kind = self._spec.options.fmllr_update_type if self._stream.family.constrained else "full"
        free = free_entries(_STRUCTURES.get(kind, "full"), self._stream.model.gaussians.dim)
        return free & (kind != "none")

    def _transform(self, utt: str) -> Floats:
        return self._transforms[self._spec.data.utt2spk[utt]]

    def _adapted(self) -> Iterator[tuple[str, Floats]]:
        """Yield features after fMLLR or, since Kaldi cannot adapt the means, log-likelihoods."""
        unmapped = replace(self._stream, dmt=None)
        for utt, features in self._features(self._utts):
            transform = self._transform(utt)
            if unmapped.family.constrained:
                yield utt, io.apply_transform(features, transform[0])
                continue
            try:
                scores = FrameScores.of(unmapped.dense(transform), features)
                yield utt, next(scores.chunks(len(features)))
            except UtteranceError as error:
                self._faults[utt] = str(error)

    def _write(self, final: Alignments) -> None:
        spec, job, frame_shift = self._spec, self._job, self._spec.options.frame_shift
        assert frame_shift is not None
        stretch = max(1, round(fit_table.STRETCH / frame_shift))
        family = self._stream.family
        plain = FrameScorer(self._stream.model.transitions, family.gaussians)
        with (
            io.TableWriter.to_file(for_job(spec.out / ALIGNMENTS, job.index), io.INT_VECTOR) as ali,
            fit_table.part(spec.out, job.index, spec.data.utt2spk, frame_shift) as table,
        ):
            for utt, features in self._features(self._utts):
                try:
                    alignment = final.of(utt)
                    if isinstance(family, Mllr):
                        scorer = replace(plain, gaussians=family.adapt(self._transform(utt)))
                    else:
                        scorer = plain.transformed(self._transform(utt)[0])
                    fit = Fit.of(*scorer.along(features, alignment), stretch)
                except UtteranceError as error:
                    self._faults[utt] = str(error)
                    continue
                ali.write(utt, alignment)
                table.measured(utt, len(features), fit, self._note(utt))
            job.done(len(self._utts) - len(self._faults))
            for utt in filter(self._faults.__contains__, self._utts):
                job.failed(utt, self._faults[utt])
                table.failed(utt, "; ".join(filter(None, [self._faults[utt], self._note(utt)])))

    def _note(self, utt: str) -> str:
        if unknown := self._spec.lang.unknown_words(self._text.get(utt, ())):
            log.warning("%s: %s lacks %s", utt, self._spec.lang.words_file, " ".join(unknown))
            return "not in the lexicon: " + " ".join(unknown)
        return "the transcript is empty" if self._text.get(utt) == [] else ""
