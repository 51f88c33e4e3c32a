"""Read, rescore and count each utterance of one job."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.experiment.ali_dir import AliDir
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.corpus import Corpus, CorpusSpec, Decoded, Transcribed
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.blocks import Block
from kaldi_bayes.inference.search import UNUSABLE, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.jobs import Job, split_speakers
from kaldi_bayes.online.state import State
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.workflows.rescoring.groups import utterances_by_group
from kaldi_bayes.workflows.rescoring.saved_states import state_path

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    """Where a walk's inputs are. It is small, and belongs in a job's specification."""

    corpus: CorpusSpec
    lattices: ArchiveIndex
    options: SpeakerOptions
    alignments: ArchiveIndex | None
    enrol_alignments: ArchiveIndex | None

    @classmethod
    def prepare(
        cls, corpus: CorpusSpec, first_pass: DecodeDir, options: SpeakerOptions, scratch_dir: Path
    ) -> "Sources":
        """Index the archives in a directory that jobs can reach."""
        lattices = first_pass.index(scratch_dir)
        alignments = (
            None if each is None else AliDir(each).index(scratch_dir)
            for each in (options.ali_dir, options.enrol_ali_dir)
        )
        return cls(corpus, lattices, options, *alignments)

    @property
    def enrolment(self) -> CorpusSpec | None:
        """The transcribed utterances that come first."""
        data_dir = self.options.enrol_data
        return None if data_dir is None else replace(self.corpus, data=DataDir(data_dir))

    @property
    def inputs(self) -> list[Path]:
        """The files whose change makes earlier results stale."""
        enrolment = self.enrolment.inputs if self.enrolment else []
        return [*self.corpus.inputs, *enrolment, *filter(None, [self.options.groups])]

    @contextmanager
    def open(self, model: AcousticModel) -> Iterator["Utterances"]:
        """Open the files, inside a `with` block."""
        with ExitStack() as stack:

            def transcripts(corpus: Corpus, index: ArchiveIndex) -> Transcribed:
                table = stack.enter_context(index.open(io.INT_VECTOR))
                return Transcribed(corpus, table, str(index.source), model)

            corpus, enrolment = stack.enter_context(self.corpus.open()), None
            if self.enrolment and self.enrol_alignments:
                enrolled = stack.enter_context(self.enrolment.open())
                enrolment = transcripts(enrolled, self.enrol_alignments)
            yield Utterances(
                corpus,
                stack.enter_context(self.lattices.open(io.LATTICE)),
                str(self.lattices.source),
                model,
                self.options,
                transcripts(corpus, self.alignments) if self.alignments else None,
                enrolment,
            )


@dataclass(frozen=True)
class Utterances(Decoded):
    """Features and lattices, with what else is known of their speakers."""

    options: SpeakerOptions = field(default_factory=SpeakerOptions)
    transcribed: Transcribed | None = None
    enrolment: Transcribed | None = None

    def groups(self, job: Job) -> Iterator[tuple[str, list[str], list[str]]]:
        """Yield the name, the enrolment and the other utterances of each of a job's groups."""
        groups, enrolled = utterances_by_group(self.corpus.data, self.options.groups), {}
        if self.enrolment is not None:
            enrolled = utterances_by_group(self.enrolment.corpus.data, self.options.groups)
        for name in split_speakers(groups, job.count)[job.index - 1]:
            yield name, enrolled.get(name, []), groups[name]

    def begin(self, block: Block, name: str, enrolment: Sequence[str], job: Job) -> None:
        """Give a new state what is known of its speaker: a saved state, and then the enrolment."""
        if not isinstance(block, State):
            return
        if self.options.resume_from is not None:
            path = state_path(self.options.resume_from, name)
            job.tally("resumed" if path.exists() else "not resumed")
            if path.exists():
                block.load(path)
        if self.enrolment is None:
            return
        for utt in enrolment:
            try:
                block.turn_to(self.enrolment.corpus.data.utt2spk[utt])
                block.learn(self.enrolment.load(utt))
                job.tally("enrolled")
            except UNUSABLE as error:
                log.warning("Cannot enrol on %s: %s", utt, error)
                job.tally("not enrolled")
        if enrolment:
            block.end_step()

    def rescore(
        self, block: Block, utts: Sequence[str], job: Job
    ) -> Iterator[tuple[str, tuple[Utterance, Rescored] | None]]:
        """Rescore one group's utterances in order. One that fails is counted, and gives None."""
        for _ in range(block.passes if self.options.unsupervised else 0):
            for utt in utts:
                with suppress(*UNUSABLE):  # It is counted below.
                    block.observe(self.load(utt))
            block.end_pass()
        for utt in utts:
            try:
                utterance = self.load(utt)
                result = self._rescore(block, utt, utterance, job)
            except UNUSABLE as error:
                job.failed(utt, str(error))
                yield utt, None
                continue
            job.counts.update(result.tallies)
            job.done()
            yield utt, (utterance, result)

    def _rescore(self, block: Block, utt: str, utterance: Utterance, job: Job) -> Rescored:
        if not isinstance(block, State):
            return block.rescore(utterance)
        transcribed = self.transcribed is not None and utt in self.transcribed.alignments
        if not transcribed and not self.options.unsupervised:
            return block.score(utterance)
        if not block.looks_ahead:
            block.turn_to(self.corpus.data.utt2spk[utt])
        if self.transcribed is None or not transcribed:
            return block.rescore(utterance)
        result = block.score(utterance)
        block.learn(self.transcribed.load(utt))
        job.tally("supervised")
        return result
