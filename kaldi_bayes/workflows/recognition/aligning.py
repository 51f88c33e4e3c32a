"""Align one speaker's utterances: search, adapt to what was found, and search again."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.alignment.graphs import BestPath, GraphCompiler, Network
from kaldi_bayes.alignment.lexicon import FstLexicon
from kaldi_bayes.alignment.scoring import FrameScorer
from kaldi_bayes.alignment.search import Scales, Search
from kaldi_bayes.alignment.transcripts import Exact, Transcript
from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.search import UNUSABLE
from kaldi_bayes.inference.streams import Stream, check_features
from kaldi_bayes.inference.supervised import Supervised
from kaldi_bayes.io.fsts import FST
from kaldi_bayes.io.source import located
from kaldi_bayes.settings.adaptation import AdaptOptions
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.space import free_entries
from kaldi_bayes.transforms.statistics import TransformStats

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SpeakerAlignment:
    """Each utterance has a path, or else a fault that says why not."""

    paths: dict[str, BestPath]
    faults: dict[str, str]
    transform: Floats  # (classes, dim, dim + 1)
    scorer: FrameScorer  # under that transform


class SpeakerAligner:
    """Aligns any number of speakers with one model. It keeps nothing of them."""

    def __init__(
        self,
        stream: Stream,
        pause_phones: Sequence[int],
        options: AlignerOptions,
        stats_weight: float = 0.1,
        free: Bools | None = None,
    ) -> None:
        model, self._stream = stream.model, stream
        free = free_entries("full", model.gaussians.dim) if free is None else free
        self._method = Supervised(stream, AdaptOptions(stats_weight=stats_weight), free)
        first = stream.initial or model
        self._first = FrameScorer(first.transitions, first.gaussians)
        self._final = FrameScorer(model.transitions, model.gaussians)
        pauses = model.transitions.pdfs_of_phones(list(pause_phones), model.gaussians.num_pdfs)
        self._boosts = np.append(pauses * np.log(options.boost_silence), 0)
        self._scales = Scales(**options.scales)

    def align(
        self,
        keys: Iterable[str],
        features: Callable[[str], Floats],
        transcript: Callable[[str], Transcript],
    ) -> SpeakerAlignment:
        """Align the model's features. Either function may raise UtteranceError for a key."""
        keys = list(keys)
        paths, _ = self._search(self._first, keys, features, transcript)
        total: TransformStats | None = None
        for key, path in paths.items():
            with suppress(*UNUSABLE):
                stats = self._method.statistics(features(key), path.tids)
                total = stats if total is None else total + stats
        try:
            transform = self._method.transform(total)
        except UNUSABLE as error:
            log.warning("Cannot adapt to the speaker of %s: %s", keys[0], error)
            transform = self._method.transform(None)
        scorer = self._adapted(transform)
        return SpeakerAlignment(
            *self._search(scorer, keys, features, transcript), transform, scorer
        )

    def _adapted(self, transform: Floats) -> FrameScorer:
        family = self._stream.family
        if isinstance(family, Mllr):
            return FrameScorer(self._final.transitions, family.adapt(transform))
        return self._final.transformed(transform[0])

    def _search(
        self,
        scorer: FrameScorer,
        keys: Sequence[str],
        features: Callable[[str], Floats],
        transcript: Callable[[str], Transcript],
    ) -> tuple[dict[str, BestPath], dict[str, str]]:
        search, paths, faults = Search(scorer, self._scales, self._boosts), {}, {}
        for key in keys:
            try:
                words = transcript(key)
                check_features(own := features(key), self._stream.model)
                paths[key] = words.align(search, own)
            except UtteranceError as error:
                faults[key] = str(error)
        return paths, faults


class LangAligner:
    """A `SpeakerAligner` for the words of a Kaldi lang directory."""

    def __init__(
        self, system: System, lang: LangDir, options: AlignerOptions | None = None
    ) -> None:
        self._lang, self._options = lang, options or AlignerOptions()
        fst, silence = io.read_object(lang / "L.fst", FST), lang.optional_silence
        with located(lang / "L.fst"):
            self._lexicon = FstLexicon(fst, silence[0])
        self._compiler = GraphCompiler(system.model, silence[0])
        self._aligner = SpeakerAligner(system.streams(0, False)[0], silence, self._options)

    def align(
        self, utterances: Mapping[str, Floats], transcripts: Mapping[str, Sequence[str]]
    ) -> SpeakerAlignment:
        """Align one speaker's model-ready features, before any fMLLR, with their words."""

        def transcript(key: str) -> Transcript:
            if key not in transcripts:
                raise UtteranceError("it has no transcript")
            words = []
            for word, index in zip(
                transcripts[key], self._lang.word_ids(transcripts[key]), strict=True
            ):
                words.append(self._lexicon.pronunciations(index))
                if not words[-1]:
                    raise UtteranceError(f"{self._lang / 'L.fst'} lacks its word {word}")
            network = Network.of_words(words, self._lexicon.pauses)
            return Exact(self._compiler.compile(network), self._options)

        return self._aligner.align(utterances, utterances.__getitem__, transcript)
