"""The jobs of `decode`, `rescore` and `adapt-online`, which take one speaker after another."""

import logging
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar, cast

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.corpus import Decoded
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.io.codec import Codec, Sink
from kaldi_bayes.io.source import Source
from kaldi_bayes.io.spool import spool
from kaldi_bayes.jobs import Job, draft_of, split_utterances
from kaldi_bayes.jobs.receipts import for_job
from kaldi_bayes.recognition.decoding import SpeakerDecoder
from kaldi_bayes.recognition.rescoring import Outcome, Speech, rescored, searched_again
from kaldi_bayes.recognition.search import Doubt, Found, Searched
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.profile import Profile
from kaldi_bayes.speaker.state import State
from kaldi_bayes.speaker.trust import discounts
from kaldi_bayes.stages.decoding import states
from kaldi_bayes.stages.decoding.sources import Sources

log = logging.getLogger(__name__)

WORK = ".decoding"  # Holds what the steps hand on, until the stage is finished.
SEARCHED = "found.JOB"  # in that folder
# The lists that jobs put utterances on, besides one for each `Doubt`.
DISCOUNTED, NOT_RESCORED = "discounted", "not rescored"
NOISY = "utterances in an environment"  # a tally


def _read_found(source: Source) -> Found:
    doubts = Doubt(source.integer())
    return Found(io.LATTICE.read(source), doubts)


def _write_found(sink: Sink, found: Found) -> None:
    sink.integer(found.doubts.value)
    io.LATTICE.write(sink, found.lattice)


FOUND = Codec("search's result", _read_found, _write_found)


class Preset(ABC):
    """How a stage adapts. Subclasses are frozen dataclasses, which travel to the jobs."""

    name: ClassVar[str]  # of the step, and of its logs

    @abstractmethod
    def blocks(self, system: System, transformed: bool) -> Callable[[], Block]:
        """Return what makes a new speaker's block."""


@dataclass(frozen=True)
class Decoding(Preset):
    """Each speaker is searched under a sample of their speech, and rescored by folds."""

    name = "decode"

    decoder: SpeakerDecoder

    def blocks(self, system: System, transformed: bool) -> Callable[[], Block]:
        """See `Preset.blocks`."""
        return self.decoder.new_speaker


@dataclass(frozen=True)
class PassSpec:
    """What every job of a pass is told."""

    preset: Preset
    sources: Sources
    out: DecodeDir
    has_transforms: bool
    again: tuple[GraphDir, Beams] | None = None  # for a second search, after a first rescoring
    searched: ArchiveIndex | None = None  # what an earlier step has found
    keeps_any: bool = False  # whether to keep what a run with other options had found

    @property
    def results(self) -> list[str]:
        """The patterns of the files that `pass_job` writes."""
        has_states = self.sources.options.save_states or self.sources.options.export
        return ["lat.JOB.gz", *["trans.JOB"] * self.has_transforms, *[states.LISTS] * has_states]


class _Searched(ChainMap[str, Found]):
    """A job's own searches, and then an earlier step's. Each new one moves the progress bar."""

    def __init__(self, job: Job, own: Searched, earlier: Mapping[str, Found]) -> None:
        super().__init__(own, cast(Searched, earlier))
        self._job = job

    def __setitem__(self, key: str, found: Found) -> None:
        super().__setitem__(key, found)
        self._job.show_progress(len(self.maps[0]))


def _draft(spec: PassSpec, job: Job) -> Path:
    """Return the file for a job's searches. A run of the same work goes on with what it holds."""
    path = spec.out / WORK / f".found.{job.index}.{job.work[:16]}"
    path.parent.mkdir(exist_ok=True)
    for earlier in set(path.parent.glob(f".found.{job.index}.*")) - {path}:
        if spec.keeps_any:
            earlier.replace(path)
        earlier.unlink(missing_ok=True)
    return path


def _open_searched(spec: PassSpec, job: Job, files: ExitStack) -> Searched:
    if not (spec.again or isinstance(spec.preset, Decoding)):
        return {}
    path = _draft(spec, job)
    if own := files.enter_context(spool(FOUND, path.parent, path.name)):
        log.info("Keeping %d lattices from an earlier run.", len(own))
    return _Searched(
        job, own, files.enter_context(spec.searched.open(FOUND)) if spec.searched else {}
    )


def search_job(spec: PassSpec, job: Job) -> None:
    """Search an even share of the utterances, so that several jobs can work on one speaker."""
    assert isinstance(spec.preset, Decoding)
    decoder, sources = spec.preset.decoder, spec.sources
    with ExitStack() as files:
        reader, found = files.enter_context(sources.open()), _open_searched(spec, job, files)
        for name, own in split_utterances(sources.voices, job.count)[job.index - 1].items():
            profile = reader.begin(decoder.new_speaker(), name)
            faults = decoder.search(profile, reader.speech(name, own), found)
            job.done(len(own) - len(faults))
            for utt, fault in faults.items():
                job.failed(utt, fault)
    _draft(spec, job).replace(for_job(spec.out / WORK / SEARCHED, job.index))


def pass_job(spec: PassSpec, job: Job) -> None:
    """Write lattices, states and, for fMLLR, transforms: by speaker if they are pooled."""
    with ExitStack() as files:
        work, discounted = _Work(spec, job, files), files.enter_context(discounts())
        for name, own in spec.sources.share(job).items():
            work.take(name, own)
    for utt in discounted:
        job.note(DISCOUNTED, utt)
    if states.LISTS in spec.results:
        states.write_list(draft_of(spec.out.path), job.index, job.extra_outputs)


class _Work:
    """A job's open inputs and outputs."""

    def __init__(self, spec: PassSpec, job: Job, files: ExitStack) -> None:
        self._spec, self._job, self._draft = spec, job, draft_of(spec.out.path)
        corpus, enter = spec.sources.corpus, files.enter_context
        self._new_block = spec.preset.blocks(corpus.system, corpus.transforms is not None)
        self._reader, self._found = enter(spec.sources.open()), _open_searched(spec, job, files)
        self._write = enter(io.sorted_archive(self._draft / f"lat.{job.index}.gz", io.LATTICE))
        if spec.has_transforms:
            self._write_transform = enter(TransformDir(self._draft).writer(job.index))

    def take(self, name: str, own: list[str]) -> None:
        """Recognise some of a speaker's utterances. Whoever has the first writes their state."""
        spec, utts = self._spec, self._spec.sources.groups[name]
        layout = spec.sources.layouts.get(name)
        is_first = utts[0] in own
        block = self._reader.begin(self._new_block(), name, self._job if is_first else None)
        lattices = self._lattices(block, name, own, is_first)
        if layout and isinstance(spec.preset, Decoding):
            lattices = layout.joined(lattices, spec.preset.decoder.silence, wanted := set(own))
            self._job.done(sum(p.voice is None and p.utterance in wanted for p in layout.pieces))
        for key, lattice in lattices:
            if lattice is not None:
                self._write(key, lattice)
        if is_first and spec.has_transforms and block.by_speaker:
            matrix = block.speaker_transform()
            for speaker in dict.fromkeys(map(spec.sources.corpus.data.utt2spk.__getitem__, utts)):
                self._write_transform(speaker, matrix)
        if is_first and isinstance(block, State):
            self._job.extra_outputs += states.write_state(
                block, self._stems[name], self._draft, spec.sources.options
            )

    @cached_property
    def _stems(self) -> dict[str, str]:
        sources = self._spec.sources
        return states.file_stems(sources.groups, self._spec.out.path, sources.options.resume_from)

    def _lattices(
        self, main: Block, label: str, own: list[str], is_first: bool
    ) -> Iterator[tuple[str, io.Lattice | None]]:
        """Yield the lattice of each utterance or piece, one voice after another.

        The job that `is_first` hears every voice, since the label's transform is for them all.
        """
        sources, wanted = self._spec.sources, set(own)
        layout = sources.layouts.get(label)
        for number, name in enumerate(sources.by_label[label]):
            theirs = (piece.utterance for piece in layout.voices[name]) if layout else own
            if not is_first and wanted.isdisjoint(theirs):
                continue
            block = self._new_block() if number else main
            for outcome in self._outcomes(block, self._reader.speech(name, own)):
                yield outcome.key, self._counted(outcome)
                if self._spec.has_transforms and not block.by_speaker:
                    self._write_transform(outcome.key, self._transform(outcome))
            if number:
                cast(Profile, main).shares_label(cast(Profile, block))

    def _outcomes(self, block: Block, speech: Speech) -> Iterator[Outcome]:
        spec, unsupervised = self._spec, self._spec.sources.options.unsupervised
        if isinstance(spec.preset, Decoding):
            return spec.preset.decoder.decode(cast(Profile, block), speech, self._found)
        if spec.again:
            first = rescored(
                self._reader.begin(self._new_block(), speech.name), speech, unsupervised
            )
            graph = spec.again[0].graph(spec.sources.corpus.system.model)
            speech = searched_again(first, speech, graph, spec.again[1], self._found)
        return rescored(block, speech, unsupervised)

    def _counted(self, outcome: Outcome) -> io.Lattice | None:
        """Count an utterance, and return the lattice to write for it."""
        (key, utterance, result, _), job, found = outcome, self._job, self._found.get(outcome.key)
        for doubt in Doubt:
            if found and doubt in found.doubts:
                job.note(str(doubt.name).lower(), key)
        if utterance is not None and utterance.environment is not None:
            job.tally(NOISY)
        if not isinstance(result, Exception):
            job.counts.update(result.tallies)
        elif not isinstance(self._spec.preset, Decoding):
            job.failed(key, result)
            return found.lattice if found else cast(Decoded, self._reader.decoded).lattices.get(key)
        elif utterance is None:
            job.failed(key, result)
            return None
        else:  # Its search's lattice is a result as it stands.
            job.note(NOT_RESCORED, key)
        job.done()
        return outcome.lattice

    def _transform(self, outcome: Outcome) -> Floats:
        """One that failed gets the prior's mean, or Kaldi would leave it out."""
        _, utterance, result, block = outcome
        if utterance is None or isinstance(result, Exception):
            return self._usual_transform
        return block.transform(utterance, result)

    @cached_property
    def _usual_transform(self) -> Floats:
        prior = self._spec.sources.corpus.system.prior(FMLLR_PRIOR)
        return np.asarray(prior.distribution.likeliest.mean[0])
