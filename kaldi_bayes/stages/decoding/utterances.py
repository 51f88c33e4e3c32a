"""Read, rescore and count each utterance of one job."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.experiment.ali_dir import AliDir
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.corpus import Corpus, CorpusSpec, Decoded, Transcribed
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.inference.hypotheses import UNUSABLE, Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.jobs import Job, split_speakers, split_utterances
from kaldi_bayes.recognition.rescoring import Speech, rescored
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.state import State
from kaldi_bayes.stages.decoding.groups import utterances_by_group
from kaldi_bayes.stages.decoding.saved_states import state_path

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    """Where a pass's inputs are. It is small, and belongs in a job's specification."""

    corpus: CorpusSpec
    lattices: ArchiveIndex | None  # `decode` has none before its first pass.
    options: SpeakerOptions
    alignments: ArchiveIndex | None = None
    enrol_alignments: ArchiveIndex | None = None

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
    def open(self) -> Iterator["Utterances"]:
        """Open the files, inside a `with` block."""
        model, index = self.corpus.system.model, self.lattices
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
                stack.enter_context(index.open(io.LATTICE)) if index else {},
                str(index and index.source),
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

    def groups(self, job: Job, evenly: bool = False) -> Iterator[Speech]:
        """Yield a job's speakers or groups. Jobs share some if they are more, or split `evenly`."""
        groups = utterances_by_group(self.corpus.data, self.options.groups)
        if evenly or job.count > len(groups):
            shares = split_utterances(groups, job.count)[job.index - 1]
        else:
            shares = {
                name: groups[name] for name in split_speakers(groups, job.count)[job.index - 1]
            }
        features = partial(self.corpus.features, model=self.model)
        for name, own in shares.items():
            yield Speech(name, groups[name], set(own), features, self.load)

    @cached_property
    def _enrolled(self) -> dict[str, list[str]]:
        assert self.enrolment is not None
        return utterances_by_group(self.enrolment.corpus.data, self.options.groups)

    def begin(self, block: Block, speech: Speech, job: Job) -> None:
        """Give a new state what is known of its speaker: a saved state, and then the enrolment."""
        counts = speech.keys[0] in speech.own  # Of the jobs that share a speaker, only one does.
        if not isinstance(block, State):
            return
        if self.options.resume_from is not None:
            path = state_path(self.options.resume_from, speech.name)
            job.tally("resumed" if path.exists() else "not resumed", counts)
            if path.exists():
                block.load(path)
        if self.enrolment is None:
            return
        for utt in (enrolment := self._enrolled.get(speech.name, [])):
            try:
                block.turn_to(self.enrolment.corpus.data.utt2spk[utt])
                block.learn(self.enrolment.load(utt))
                job.tally("enrolled", counts)
            except UNUSABLE as error:
                log.warning("Cannot enrol on %s: %s", utt, error)
                job.tally("not enrolled", counts)
        if enrolment:
            block.end_step()

    def rescore(
        self, block: Block, speech: Speech, job: Job
    ) -> Iterator[tuple[str, tuple[Utterance, Rescored] | Exception]]:
        """Do as `rescored` does, with any transcripts, and count the utterances that succeed."""
        rescore = partial(self._rescore, block, job)
        for utt, outcome in rescored(block, speech, rescore, self.options.unsupervised):
            if not isinstance(outcome, Exception):
                job.counts.update(outcome[1].tallies)
                job.done()
            yield utt, outcome

    def _rescore(self, block: Block, job: Job, utterance: Utterance) -> Rescored:
        utt = utterance.key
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
