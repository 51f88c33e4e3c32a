"""The jobs of `decode`, `rescore` and `adapt-online`, which take one speaker after another."""

import logging
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import ClassVar, cast

from kaldi_bayes import io
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.system import FMLLR_PRIOR, System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.io.codec import Codec, Sink
from kaldi_bayes.io.source import Source
from kaldi_bayes.io.spool import spool
from kaldi_bayes.jobs import Job, draft_of
from kaldi_bayes.jobs.receipts import for_job
from kaldi_bayes.recognition.decoding import SpeakerDecoder
from kaldi_bayes.recognition.rescoring import Outcome, rescored, searched_again
from kaldi_bayes.recognition.search import Doubt, Found, Searched
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.profile import Profile
from kaldi_bayes.speaker.state import State
from kaldi_bayes.speaker.trust import discounts
from kaldi_bayes.stages.decoding import states
from kaldi_bayes.stages.decoding.sources import Reader, Sources

log = logging.getLogger(__name__)

WORK = ".decoding"  # Holds what the steps hand on, until the stage is finished.
SEARCHED = "found.JOB"  # in that folder
# The lists that jobs put utterances on, besides one for each `Doubt`.
DISCOUNTED, NOT_RESCORED = "discounted", "not rescored"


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

    def inputs(self, system: System) -> list[Path]:
        """Return the files whose change makes earlier results stale."""
        return system.inputs


@dataclass(frozen=True)
class Decoding(Preset):
    """Each speaker is searched under a sample of their speech, and rescored by folds."""

    name = "decode"

    decoder: SpeakerDecoder

    def blocks(self, system: System, transformed: bool) -> Callable[[], Block]:
        """See `Preset.blocks`."""
        return self.decoder.new_speaker

    def inputs(self, system: System) -> list[Path]:
        """See `Preset.inputs`."""
        return [*system.inputs, self.decoder.final_model, self.decoder.graph_dir.graph_file]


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
        for name, own in sources.share(job, evenly=True).items():
            profile = reader.begin(decoder.new_speaker(), name)
            faults = decoder.search(profile, reader.speech(name, own), found)
            job.done(len(own) - len(faults))
            for utt, fault in faults.items():
                job.failed(utt, fault)
    _draft(spec, job).replace(for_job(spec.out / WORK / SEARCHED, job.index))


def pass_job(spec: PassSpec, job: Job) -> None:
    """Write lattices, states and, for fMLLR, transforms: by speaker if they are pooled."""
    sources, draft, saved = spec.sources, draft_of(spec.out.path), []
    system, options = sources.corpus.system, sources.options
    new_block = spec.preset.blocks(system, sources.corpus.transforms is not None)
    prior = cache(system.prior)
    with ExitStack() as files:
        reader, found = files.enter_context(sources.open()), _open_searched(spec, job, files)
        discounted = files.enter_context(discounts())
        write = files.enter_context(io.sorted_archive(draft / f"lat.{job.index}.gz", io.LATTICE))
        if spec.has_transforms:
            transforms = files.enter_context(TransformDir(draft).writer(job.index))
        for name, own in sources.share(job).items():
            speech = reader.speech(name, own)
            is_first = speech.keys[0] in own  # of the jobs that share the speaker
            block = reader.begin(new_block(), name, job if is_first else None)
            if isinstance(spec.preset, Decoding):
                outcomes = spec.preset.decoder.decode(cast(Profile, block), speech, found)
            else:
                if spec.again:
                    first = rescored(reader.begin(new_block(), name), speech, options.unsupervised)
                    graph, beams = spec.again[0].graph(system.model), spec.again[1]
                    speech = searched_again(first, speech, graph, beams, found)
                outcomes = rescored(block, speech, options.unsupervised)
            for outcome in outcomes:
                if lattice := _counted(outcome, spec, reader, found, job):
                    write(outcome.key, lattice)
                if spec.has_transforms and not block.by_speaker:
                    key, utterance, result, _ = outcome
                    if utterance is None or isinstance(result, Exception):
                        # It gets the prior's mean, or Kaldi would leave it out.
                        transforms(key, prior(FMLLR_PRIOR).distribution.likeliest.mean[0])
                    else:
                        transforms(key, block.transform(utterance, result))
            if is_first and spec.has_transforms and block.by_speaker:
                matrix = block.speaker_transform()
                for speaker in dict.fromkeys(speech.speakers[utt] for utt in speech.keys):
                    transforms(speaker, matrix)
            if is_first and isinstance(block, State):
                saved += states.write_state(block, name, draft, options)
    for utt in discounted:
        job.note(DISCOUNTED, utt)
    if states.LISTS in spec.results:
        states.write_list(draft, job.index, saved)
        job.extra_outputs += saved


def _counted(
    outcome: Outcome, spec: PassSpec, reader: Reader, found: Searched, job: Job
) -> io.Lattice | None:
    """Count an utterance, and return the lattice to write for it."""
    key, utterance, result, _ = outcome
    searched = found.get(key)
    for doubt in Doubt:
        if searched and doubt in searched.doubts:
            job.note(str(doubt.name).lower(), key)
    if not isinstance(result, Exception):
        job.counts.update(result.tallies)
    elif isinstance(spec.preset, Decoding):  # Its search's lattice is a result as it stands.
        if utterance is None:
            job.failed(key, result)
            return None
        job.note(NOT_RESCORED, key)
    else:
        job.failed(key, result)
        assert reader.decoded is not None
        return searched.lattice if searched else reader.decoded.lattices.get(key)
    job.done()
    return outcome.lattice
