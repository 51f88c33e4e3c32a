"""A job's walk through its speakers' utterances: read each one, rescore it, and count it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.blocks import Block
from kaldi_bayes.inference.search import Rescored
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.stages.archives import ArchiveIndex
from kaldi_bayes.stages.corpus import Corpus, CorpusSpec
from kaldi_bayes.stages.jobs import Job


@dataclass(frozen=True)
class Utterances:
    """Features and lattices, by utterance."""

    corpus: Corpus
    lattices: Mapping[str, io.Lattice]
    lattices_name: str
    model: AcousticModel

    @classmethod
    @contextmanager
    def open(
        cls, spec: CorpusSpec, index: ArchiveIndex, model: AcousticModel
    ) -> Iterator["Utterances"]:
        """Open the files, inside a `with` block."""
        with spec.open() as corpus, index.open(io.LATTICE) as lattices:
            yield cls(corpus, lattices, str(index.source), model)

    def load(self, utt: str) -> Utterance:
        """Read an utterance, or raise UtteranceError."""
        if utt not in self.lattices:
            raise UtteranceError(f"{self.lattices_name} has no lattice for it")
        features = self.corpus.features(utt, self.model)
        transform = self.corpus.transform(utt, self.model.gaussians.dim)
        try:
            utterance = Utterance(features, SortedLattice.of(self.lattices[utt]), transform)
            utterance.check(self.model)
        except UtteranceError as error:
            raise UtteranceError(f"{self.lattices_name}: {error}") from None
        return utterance

    def rescore(
        self, block: Block, utts: Sequence[str], job: Job
    ) -> Iterator[tuple[str, tuple[Utterance, Rescored] | None]]:
        """Rescore one speaker's utterances in order. One that fails is counted, and gives None."""
        for _ in range(block.passes):
            for utt in utts:
                with suppress(UtteranceError):  # It is counted below.
                    block.observe(self.load(utt))
            block.end_pass()
        for utt in utts:
            try:
                utterance = self.load(utt)
                result = block.rescore(utterance)
            except (UtteranceError, np.linalg.LinAlgError) as error:
                job.failed(utt, str(error))
                yield utt, None
                continue
            for name, count in result.tallies.items():
                job.tally(name, count)
            job.done()
            yield utt, (utterance, result)
