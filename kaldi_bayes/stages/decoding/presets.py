"""How each stage adapts, and the two jobs that search and rescore for all of them."""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import ClassVar

from kaldi_bayes import io
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lattice_search import LatticeSearch
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.dense import FrameScores
from kaldi_bayes.jobs import Job, draft_of
from kaldi_bayes.recognition.rescoring import Speech
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.state import State
from kaldi_bayes.speaker.trust import discounts
from kaldi_bayes.stages.decoding import saved_states
from kaldi_bayes.stages.decoding.utterances import Sources, Utterances

DISCOUNTED = "discounted "  # Starts the name of a tally for each such utterance.


@dataclass(frozen=True)
class Preset(ABC):
    """How a stage adapts. It is small, and belongs in a job's specification."""

    name: ClassVar[str]  # of the step that rescores, and of its logs
    splits_speakers: ClassVar[bool] = False  # whether several jobs can share one speaker

    @abstractmethod
    def blocks(self, system: System, transformed: bool) -> Callable[[], Block]:
        """Return what makes a new speaker's block."""

    def inputs(self, system: System) -> list[Path]:
        """Return the files whose change makes earlier results stale."""
        return system.inputs

    def scores(
        self, block: Block, speech: Speech, source: Utterances, job: Job, searched: Container[str]
    ) -> Iterator[tuple[str, FrameScores]]:
        """Yield what to search each utterance with, unless it has been `searched` already."""
        for utt, outcome in source.rescore(block, speech, job):
            if isinstance(outcome, Exception):
                job.failed(utt, outcome)
            elif utt not in searched:
                yield utt, block.scorer(*outcome)

    def reusing(self, search: LatticeSearch) -> LatticeSearch:
        """Return an equal search, whose graph the preset may already hold."""
        return search

    def not_rescored(self, utt: str, error: Exception, source: Utterances, job: Job) -> bool:
        """Count an utterance that could not be rescored. Say whether it keeps a lattice."""
        job.failed(utt, error)
        return utt in source.lattices


@dataclass(frozen=True)
class PassSpec:
    """What every job of a pass is told."""

    preset: Preset
    sources: Sources
    out: DecodeDir
    has_transforms: bool
    searched: ArchiveIndex | None = None  # These lattices stand in for the first pass's.

    @property
    def results(self) -> list[str]:
        """The patterns of the files that `rescore_job` writes."""
        has_states = self.sources.options.save_states or self.sources.options.export
        return [
            "lat.JOB.gz",
            *["trans.JOB"] * self.has_transforms,
            *[saved_states.LISTS] * has_states,
        ]

    def speakers(
        self, source: Utterances, job: Job, evenly: bool = False
    ) -> Iterator[tuple[Block, Speech]]:
        """Yield each of a job's speakers, with a block that has what is already known of them."""
        corpus = self.sources.corpus
        new_block = self.preset.blocks(corpus.system, corpus.transforms is not None)
        for speech in source.groups(job, evenly and self.preset.splits_speakers):
            source.begin(block := new_block(), speech, job)
            yield block, speech


def search_job(work: tuple[PassSpec, LatticeSearch, Path], job: Job) -> None:
    """Adapt to each speaker, and search the graph. The lattices go into a folder."""
    spec, search, folder = work

    def utterances(searched: Container[str]) -> Iterator[tuple[str, FrameScores]]:
        with spec.sources.open() as source:
            for block, speech in spec.speakers(source, job, evenly=True):
                yield from spec.preset.scores(block, speech, source, job, searched)

    spec.preset.reusing(search).write(utterances, folder / f"lat.{job.index}", job.work)


def rescore_job(spec: PassSpec, job: Job) -> None:
    """Write lattices, states and, for fMLLR, transforms: by speaker if they are pooled."""
    system, draft, states = spec.sources.corpus.system, draft_of(spec.out.path), []
    prior = cache(system.prior)
    with ExitStack() as stack:
        source = stack.enter_context(spec.sources.open())
        if spec.searched is not None:
            searched = stack.enter_context(spec.searched.open(io.LATTICE))
            source = replace(source, lattices=ChainMap(searched, source.lattices))  # type: ignore[arg-type]
        discounted = stack.enter_context(discounts())
        write = stack.enter_context(io.sorted_archive(draft / f"lat.{job.index}.gz", io.LATTICE))
        if spec.has_transforms:
            transforms = stack.enter_context(TransformDir(draft).writer(job.index))
        for block, speech in spec.speakers(source, job):
            by_utterance = spec.has_transforms and not block.by_speaker
            for utt, outcome in source.rescore(block, speech, job):
                if not isinstance(outcome, Exception):
                    write(utt, outcome[1].lattice.to_lattice())
                    if by_utterance:
                        transforms(utt, block.transform(*outcome))
                    continue
                if spec.preset.not_rescored(utt, outcome, source, job):
                    write(utt, source.lattices[utt])
                if by_utterance:  # It gets the prior's mean, or Kaldi would leave it out.
                    transforms(utt, prior(FMLLR_PRIOR).distribution.likeliest.mean[0])
            if speech.keys[0] not in speech.own:  # Another job writes what is the speaker's.
                continue
            if spec.has_transforms and block.by_speaker:
                matrix, utt2spk = block.speaker_transform(), source.corpus.data.utt2spk
                for speaker in dict.fromkeys(utt2spk[utt] for utt in speech.keys):
                    transforms(speaker, matrix)
            if isinstance(block, State):
                states += saved_states.write_state(block, speech.name, draft, source.options)
    job.counts.update(DISCOUNTED + utt for utt in discounted)
    if saved_states.LISTS in spec.results:
        saved_states.write_list(draft, job.index, states)
        job.extra_outputs += states
