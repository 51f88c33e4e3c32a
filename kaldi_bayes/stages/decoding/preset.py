"""What is particular to `decode`'s jobs: enrolment, a first pass, and a search from that."""

import logging
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.lang_lexicon import LangLexicon
from kaldi_bayes.experiment.lattice_search import LatticeSearch
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.dense import FrameScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.jobs import Job, split_speakers
from kaldi_bayes.recognition.decoding import NO_PATH, SpeakerDecoder
from kaldi_bayes.recognition.rescoring import Speech
from kaldi_bayes.recognition.words import WordAligner
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.folds import Folds
from kaldi_bayes.stages.decoding.presets import PassSpec, Preset
from kaldi_bayes.stages.decoding.utterances import Utterances

log = logging.getLogger(__name__)

UNADAPTED = "unadapted"  # a tally


@dataclass(frozen=True)
class Decoding(Preset):
    """Each speaker is searched under a sample of their speech, and rescored by folds."""

    name, splits_speakers = "rescore", True

    decoder: SpeakerDecoder

    def blocks(self, system: System, transformed: bool) -> Callable[[], Block]:
        """See `Preset.blocks`."""
        return self.decoder.new_speaker

    def inputs(self, system: System) -> list[Path]:
        """See `Preset.inputs`."""
        return [*system.inputs, self.decoder.final_model, self.decoder.graph.graph_file]

    def scores(
        self, block: Block, speech: Speech, source: Utterances, job: Job, searched: Container[str]
    ) -> Iterator[tuple[str, FrameScores]]:
        """See `Preset.scores`."""
        assert isinstance(block, Folds)
        own = [utt for utt in speech.keys if utt in speech.own]
        job.done(sum(utt in searched for utt in own))
        if not (left := [utt for utt in own if utt not in searched]):
            return
        speaker = self.decoder.adapted(block, block.sample(speech.keys, speech.load), speech.name)
        for utt in left:
            try:
                scores = self.decoder.scores(speaker, utt, speech.features(utt))
            except UtteranceError as error:
                job.failed(utt, error)
                continue
            yield utt, scores
            job.tally(UNADAPTED, speaker is None)
            job.done()

    def reusing(self, search: LatticeSearch) -> LatticeSearch:
        """See `Preset.reusing`."""
        return self.decoder.search

    def not_rescored(self, utt: str, error: Exception, source: Utterances, job: Job) -> bool:
        """See `Preset.not_rescored`. A lattice of the adapted search is a result as it stands."""
        try:
            if utt not in source.lattices:
                features = source.corpus.features(utt, source.model)  # They may be the cause.
                self.decoder.search.check_length(len(features))
                raise UtteranceError(NO_PATH)
            SortedLattice.of(source.lattices[utt])  # It may be empty.
        except UtteranceError as cause:
            job.failed(utt, cause)
            return False
        log.warning("%s is not rescored: %s", utt, error)
        job.tally(UNADAPTED)
        job.done()
        return True


def enrol_job(work: tuple[CorpusSpec, LangDir, list[str], Path], job: Job) -> None:
    """Align some speakers' transcribed utterances, and write the alignments into a folder."""
    spec, lang, names, folder = work
    aligner = WordAligner(spec.system, LangLexicon(lang))
    spk2utt = {n: spec.data.spk2utt[n] for n in names}
    with (
        spec.open() as corpus,
        io.sorted_archive(folder / f"ali.{job.index}.gz", io.INT_VECTOR) as write,
    ):
        for name in split_speakers(spk2utt, job.count)[job.index - 1]:
            features = corpus.features_of(spk2utt[name], spec.system.model)
            result = aligner.search(features, spec.data.text or {})
            for utt, fault in result.faults.items():
                job.failed(utt, fault)
            for utt, path in result.paths.items():
                write(utt, path.tids)
                job.done()


def first_pass_job(work: tuple[PassSpec, Path], job: Job) -> None:
    """Search a sample of each speaker's utterances, and write the lattices into a folder."""
    spec, folder = work
    assert isinstance(spec.preset, Decoding)
    with (
        spec.sources.open() as source,
        io.TableWriter.to_file(folder / f"lat.{job.index}", io.LATTICE) as table,
    ):
        for block, speech in spec.speakers(source, job):
            assert isinstance(block, Folds)
            for utterance in spec.preset.decoder.first_pass(block, speech).utterances:
                table.write(utterance.key, utterance.lattice.to_lattice())
            job.done()
