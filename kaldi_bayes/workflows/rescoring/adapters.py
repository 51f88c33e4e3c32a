"""What `rescore` and `adapt-online` adapt with, and the jobs that search and rescore with it."""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lattice_search import LatticeSearch
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.dense import FrameScores
from kaldi_bayes.inference.blocks import Block, SpeakerBlock
from kaldi_bayes.jobs import Job, draft_of
from kaldi_bayes.online.state import State
from kaldi_bayes.options import Options
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.online import OnlineOptions
from kaldi_bayes.workflows.rescoring import saved_states
from kaldi_bayes.workflows.rescoring.utterances import Sources

DECODED = ".decoded"  # Holds the lattices of the second decode until they are rescored.


@dataclass(frozen=True)
class Adapter(ABC):
    """How a stage adapts. It is small, and belongs in a job's specification."""

    name: str  # of the step, and of its logs
    options: RescoreOptions | OnlineOptions
    extras: tuple[Options, ...]

    @abstractmethod
    def blocks(self, system: System, transformed: bool) -> Callable[[], Block]:
        """Return what makes a new speaker's block."""

    def inputs(self, system: System) -> list[Path]:
        """Return the files whose change makes earlier results stale."""
        return system.inputs


@dataclass(frozen=True)
class PassSpec:
    """What every job of a pass is told."""

    adapter: Adapter
    sources: Sources
    decoder: LatticeSearch | None  # to decode again with
    out: DecodeDir
    has_transforms: bool
    decoded: ArchiveIndex | None = None

    @property
    def has_states(self) -> bool:
        """Whether jobs write into `states/`."""
        return self.sources.options.save_states or self.sources.options.export

    def load(self) -> tuple[System, Callable[[], Block]]:
        """Return the system, and what makes a new speaker's block."""
        system = self.sources.corpus.system
        return system, self.adapter.blocks(system, self.sources.corpus.transforms is not None)


def decode_job(spec: PassSpec, job: Job) -> None:
    """Adapt to each utterance, and search the graph again."""
    assert spec.decoder is not None
    system, new_block = spec.load()

    def utterances(searched: Container[str]) -> Iterator[tuple[str, FrameScores]]:
        with spec.sources.open(system.model) as source:
            for name, enrolment, utts in source.groups(job):
                source.begin(block := new_block(), name, enrolment, job)
                for utt, outcome in source.rescore(block, utts, job):
                    if outcome is not None and utt not in searched:
                        yield utt, block.scorer(*outcome)

    spec.decoder.write(utterances, spec.out / DECODED / f"lat.{job.index}", job.work)


def rescore_job(spec: PassSpec, job: Job) -> None:
    """Write lattices, states and, for fMLLR, transforms: by speaker if they are pooled."""
    (system, new_block), draft = spec.load(), draft_of(spec.out.path)
    with ExitStack() as stack:
        source = stack.enter_context(spec.sources.open(system.model))
        if spec.decoded is not None:
            decoded = stack.enter_context(spec.decoded.open(io.LATTICE))
            source = replace(source, lattices=ChainMap(decoded, source.lattices))  # type: ignore[arg-type]
        path = draft / f"lat.{job.index}.gz"
        write = stack.enter_context(io.sorted_archive(path, io.LATTICE))
        transforms, states = None, []
        if spec.has_transforms:
            transforms = stack.enter_context(TransformDir(draft).writer(job.index))
            # What cannot be adapted gets the prior's mean, or Kaldi would leave it out.
            average = system.stream(FMLLR_PRIOR).prior.distribution.likeliest.mean[0]
        for name, enrolment, utts in source.groups(job):
            source.begin(block := new_block(), name, enrolment, job)
            for utt, outcome in source.rescore(block, utts, job):
                if outcome is None:
                    if utt in source.lattices:  # It keeps its first-pass lattice.
                        write(utt, source.lattices[utt])
                else:
                    write(utt, outcome[1].lattice.to_lattice())
                if transforms is not None and not isinstance(block, SpeakerBlock):
                    matrix = average if outcome is None else block.transform(*outcome)
                    transforms(utt, matrix)
            if transforms is not None and isinstance(block, SpeakerBlock):
                matrix = block.pooled[0].likeliest.mean[0] if block.pooled else average
                for speaker in dict.fromkeys(source.corpus.data.utt2spk[utt] for utt in utts):
                    transforms(speaker, matrix)
            if isinstance(block, State):
                states += saved_states.write_state(block, name, draft, source.options)
    if spec.has_states:
        saved_states.write_list(draft, job.index, states)
        job.extra_outputs += states
