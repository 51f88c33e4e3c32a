"""What a pass reads: where it is, whether it fits together, and each job's share of it."""

import json
import logging
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import TypeVar, cast

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.archives import AliDir, ArchiveIndex
from kaldi_bayes.experiment.corpus import Corpus, CorpusSpec, Decoded, Transcribed
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.jobs import Job, split_speakers, split_utterances
from kaldi_bayes.jobs.specs import decode
from kaldi_bayes.recognition.layout import Layout, Recorded
from kaldi_bayes.recognition.rescoring import Speech
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.state import State
from kaldi_bayes.stages.decoding.states import saved_states

log = logging.getLogger(__name__)

B = TypeVar("B", bound=Block)


@dataclass(frozen=True)
class Sources:
    """Where a pass's inputs are. It is small, and belongs in a job's specification."""

    corpus: CorpusSpec
    lattices: ArchiveIndex | None  # `decode` has none before its first pass.
    options: SpeakerOptions
    alignments: ArchiveIndex | None = None
    enrol_alignments: ArchiveIndex | None = None
    is_sample: bool = False  # The lattices are of some speakers only, and the rest need none.
    listens: bool = False  # whether to look for environments
    by_utterance: bool = False  # whether each utterance has to show its own
    layout_files: tuple[Path, ...] = ()  # without which each speaker is one voice

    @classmethod
    def prepare(
        cls, corpus: CorpusSpec, first_pass: DecodeDir, options: SpeakerOptions, scratch_dir: Path
    ) -> "Sources":
        """Index the archives in a directory that jobs can reach."""
        lattices = first_pass.index(scratch_dir)
        own, enrolled = (
            None if each is None else AliDir(each).index(scratch_dir)
            for each in (options.ali_dir, options.enrol_ali_dir)
        )
        return cls(corpus, lattices, options, own, enrolled)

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

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """The utterances of each speaker, or of each group that is adapted to as one."""
        return self.corpus.data.groups(self.options.groups)

    @cached_property
    def resumed(self) -> dict[str, Path]:
        """The saved state of each speaker or group that goes on from one."""
        earlier = self.options.resume_from
        return saved_states(earlier, self.groups) if earlier else {}

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        """Each speaker's, if they have been surveyed. No voice or piece has another's name."""
        parts = (decode(json.loads(path.read_text())) for path in self.layout_files)
        found: dict[str, Layout] = {each.label: each for own in parts for each in own}
        taken, data = set(found), self.corpus.data
        for label, layout in sorted(found.items()):
            while len(layout.voices) > 1 and not taken.isdisjoint(layout.voices):
                found[label] = layout = replace(layout, label=layout.label + "_")
            taken.update(layout.voices)
            for piece in layout.pieces:
                if not piece.is_whole and piece.key in data.utt2spk:
                    raise InputError(
                        f"{data / 'utt2spk'}: {piece.key} is also the name of a piece of "
                        f"{piece.utterance}. Rename that utterance."
                    )
        return found

    @cached_property
    def by_label(self) -> dict[str, dict[str, list[str]]]:
        """The keys of each voice under each speaker's label. The main one comes first."""
        found = {label: {label: utts} for label, utts in self.groups.items()}
        for label, layout in self.layouts.items():
            found[label] = {name: [p.key for p in own] for name, own in layout.voices.items()}
        return found

    @cached_property
    def labels(self) -> dict[str, str]:
        """The label of each voice."""
        return {name: label for label, voices in self.by_label.items() for name in voices}

    @cached_property
    def voices(self) -> dict[str, list[str]]:
        """The keys of each voice's utterances and pieces."""
        return {name: own for voices in self.by_label.values() for name, own in voices.items()}

    @property
    def size(self) -> int:
        """The number of utterances or, where they are cut, of their pieces."""
        pieces = sum(len(each.pieces) for each in self.layouts.values())
        return pieces or len(self.corpus.data.utterances)

    def check(self, jobs: JobOptions, max_failed: float) -> None:
        """Refuse inputs with which the pass would fail, and warn of keys that match nothing."""
        corpus, options = self.corpus, self.options
        for folder in filter(None, (options.ali_dir, options.enrol_ali_dir)):
            corpus.system.check_source(folder, f"The alignments in {folder}")
        check_ready(corpus, jobs, max_failed, lattices=self.lattices)
        assert self.lattices is not None
        with self.lattices.open(io.LATTICE) as lattices:
            corpus.data.listed(lattices, f"lattices in {self.lattices.source}")
        if self.alignments is not None:
            with self.alignments.open(io.INT_VECTOR) as alignments:
                utts = corpus.data.listed(alignments, f"alignments in {self.alignments.source}")
            if not utts:
                raise InputError(f"{options.ali_dir} has an alignment for none of the utterances")
            check_ready(corpus, jobs, 1, alignments=self.alignments, utts=utts)
        if (enrolment := self.enrolment) is not None:
            enrolled = enrolment.data.groups(options.groups)
            utts = [utt for name in self.groups for utt in enrolled.get(name, ())]
            check_ready(enrolment, jobs, max_failed, alignments=self.enrol_alignments, utts=utts)
        listed = io.read_text_table(options.groups) if options.groups else {}
        if unknown := [name for name in listed if name not in corpus.data.spk2utt]:
            log.warning(
                "%d names in %s, such as %s, match no speaker of %s.",
                *(len(unknown), options.groups, unknown[0], corpus.data),
            )

    def share(self, job: Job) -> dict[str, list[str]]:
        """Return a job's utterances, by speaker. Jobs share some if they are more."""
        groups = self.groups
        if job.count > len(groups):
            return split_utterances(groups, job.count)[job.index - 1]
        return {name: groups[name] for name in split_speakers(groups, job.count)[job.index - 1]}

    @contextmanager
    def open(self) -> Iterator["Reader"]:
        """Open the files, inside a `with` block."""
        with ExitStack() as files:
            corpus, enrolment = files.enter_context(self.corpus.open()), None
            if self.enrolment and self.enrol_alignments:
                enrolled = files.enter_context(self.enrolment.open())
                enrolment = enrolled.transcribed(self.enrol_alignments, files)
            decoded = corpus.decoded(self.lattices, files) if self.lattices else None
            transcribed = corpus.transcribed(self.alignments, files) if self.alignments else None
            yield Reader(self, corpus, decoded, transcribed, enrolment)


@dataclass(frozen=True)
class Reader:
    """A pass's open inputs."""

    sources: Sources
    corpus: Corpus
    decoded: Decoded | None
    transcribed: Transcribed | None
    enrolment: Transcribed | None
    _last: dict[str, Recorded] = field(default_factory=dict)

    def speech(self, name: str, own: Collection[str] = ()) -> Speech:
        """Return a voice's speech, of which a job is to give results for its `own`."""
        label = self.sources.labels[name]
        utts, decoded, load = self.sources.groups[label], self.decoded, None
        if decoded and not (self.sources.is_sample and decoded.lattices.keys().isdisjoint(utts)):
            load = decoded.load

        def transcribed(utt: str) -> Utterance | None:
            texts = self.transcribed
            return texts.load(utt) if texts and utt in texts.alignments else None

        known = self.corpus.data.utt2spk, transcribed
        speech = Speech(name, utts, set(own), self.corpus.features, load, *known)
        layout = self.sources.layouts.get(label)
        if layout is None or layout.is_plain:
            return self.listened_to(speech)
        voice = layout.speech(name, speech, self.recorded(label), for_kaldi=True)
        if not decoded or decoded.lattices.keys().isdisjoint(voice.keys):
            return self.listened_to(voice)

        def with_lattice(key: str) -> Utterance:
            return voice.utterance(key, decoded.load(key, voice.features).lattice)

        return self.listened_to(replace(voice, load=with_lattice))

    def recorded(self, label: str) -> Recorded:
        """Return a speaker's raw features. The last speaker's are kept, for all their voices."""
        if label not in self._last:
            data, pipeline = self.corpus.data, self.corpus.pipeline
            stats = cache(lambda: data.cmvn_stats(label) if pipeline.cmvn.norm_means else None)
            self._last.clear()
            self._last[label] = Recorded(data.raw_features, pipeline, stats).keeping()
        return self._last[label]

    def listened_to(self, speech: Speech) -> Speech:
        """Return some speech in its environments."""
        listener = self.sources.corpus.system.listener(self.sources.listens)
        return (speech.each_alone if self.sources.by_utterance else speech.listened_to)(listener)

    @cached_property
    def _enrolled(self) -> dict[str, list[str]]:
        return (
            self.enrolment.corpus.data.groups(self.sources.options.groups) if self.enrolment else {}
        )

    def begin(self, block: B, name: str, job: Job | None = None) -> B:
        """Give a new state what is known of its speaker: a saved state, and then the enrolment.

        Only a label's main voice is taken for that speaker. Of the jobs that share a speaker, only
        one should count this.
        """
        label = self.sources.labels.get(name, name)
        main = next(iter(self.sources.by_label[label]), label)
        if not isinstance(block, State) or name not in (label, main):
            return block
        name, counts = label, Counter[str]()
        if self.sources.options.resume_from is not None:
            path = self.sources.resumed.get(name)
            counts["resumed" if path else "not resumed"] += 1
            if path:
                block.load(path)
        if self.enrolment and name in self._enrolled:
            source, utts = self.enrolment, self._enrolled[name]
            speech = Speech(name, utts, (), source.corpus.features, transcribed=source.load)
            load = self.listened_to(speech).transcribed
            for utt in utts:
                try:
                    block.turn_to(self.enrolment.corpus.data.utt2spk[utt])
                    block.learn(cast(Utterance, load(utt)))
                    counts["enrolled"] += 1
                except UNUSABLE as error:
                    log.warning("Cannot enrol on %s: %s", utt, error)
                    counts["not enrolled"] += 1
            block.end_step()
        if job is not None:
            job.counts.update(counts)
        return block
