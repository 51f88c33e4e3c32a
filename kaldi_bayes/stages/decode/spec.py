"""What every job of `decode` is told, and what its steps share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from kaldi_bayes import io
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.corpus import CorpusSpec, Decoded
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.search import UNUSABLE
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.jobs import Job, split_speakers
from kaldi_bayes.online.speaker import SpeakerModel
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.decoding import SearchOptions, SpeakerModelOptions

T = TypeVar("T")

UNADAPTED = "unadapted"  # a tally
_FRAMES_A_SECOND = 100


@dataclass(frozen=True)
class DecodeSpec:
    """Where the inputs are, with the `lattices` of the step before."""

    corpus: CorpusSpec
    graph: GraphDir
    out: DecodeDir
    search: SearchOptions
    options: SpeakerModelOptions
    lattices: ArchiveIndex | None = None

    @property
    def work_dir(self) -> Path:
        """Holds both searches' lattices until the stage is finished."""
        return self.out / ".decoding"

    @property
    def first_dir(self) -> Path:
        """The first pass's part of that."""
        return self.work_dir / "first_pass"

    @property
    def search_dir(self) -> Path:
        """The main search's part."""
        return self.work_dir / "decode"

    def speaker_model(self) -> SpeakerModel:
        """Load the models and their priors."""
        own = self.options
        options = RescoreOptions(
            acwt=self.search.acwt,
            si_weight=own.si_weight,
            method=own.method,
            supervision=own.supervision,
            exact_paths=0,  # The search has aligned every path under the adapted models.
        )
        method = self.corpus.system.method(options)
        assert isinstance(method, LowerBound)
        return SpeakerModel(method, own, self.graph.silence_phones)

    def speakers(self, job: Job) -> Iterator[tuple[str, list[str]]]:
        """Yield each of a job's speakers, with their utterances."""
        spk2utt = self.corpus.data.spk2utt
        for speaker in split_speakers(spk2utt, job.count)[job.index - 1]:
            yield speaker, spk2utt[speaker]

    @contextmanager
    def decoded(self) -> Iterator[Decoded]:
        """Open the features and the lattices."""
        assert self.lattices is not None
        with self.corpus.open() as corpus, self.lattices.open(io.LATTICE) as table:
            yield Decoded(corpus, table, str(self.lattices.source), self.corpus.system.model)

    def sample(
        self, utts: Sequence[str], load: Callable[[str], T], frames: Callable[[T], int]
    ) -> Iterator[tuple[str, T]]:
        """Load usable utterances, from all over the list, until there are `--first-seconds`."""
        wanted = self.search.first_seconds * _FRAMES_A_SECOND
        # With their bits reversed, the numbers go to the start, the middle, the quarters and so on.
        for place in sorted(range(len(utts)), key=lambda i: f"{i:032b}"[::-1]):
            try:
                item = load(utts[place])
            except UNUSABLE:  # The step that needs all utterances counts it.
                continue
            yield utts[place], item
            if (wanted := wanted - frames(item)) <= 0:
                return

    def sample_lattices(self, utts: Sequence[str], source: Decoded) -> list[Utterance]:
        """Return such a sample of the utterances that have lattices."""
        return [each for _, each in self.sample(utts, source.load, lambda u: len(u.features))]
