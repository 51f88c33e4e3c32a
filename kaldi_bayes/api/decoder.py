"""What `decode` and `transcribe` do, for one speaker or recording at a time."""

from __future__ import annotations

import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes.alignment.timing import Clock
from kaldi_bayes.api.checks import instance, one_utterance, path_of
from kaldi_bayes.api.hypotheses import Lattice, as_sorted
from kaldi_bayes.api.samples import clip_of, rate_of
from kaldi_bayes.api.signatures import DECODER
from kaldi_bayes.api.speaker_state import Made, SpeakerState
from kaldi_bayes.api.speech import check_mappings, concluded, speaker_features, word_list
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.audio_model import AudioModel
from kaldi_bayes.experiment.directory import read_ahead
from kaldi_bayes.experiment.lang_dir import GraphDir, LangDir
from kaldi_bayes.experiment.lang_lexicon import LangLexicon
from kaldi_bayes.io import FeaturePipeline
from kaldi_bayes.io.feature_steps import Cmvn, Splice, cmvn_stats
from kaldi_bayes.options import pick
from kaldi_bayes.recognition.layout import Recorded
from kaldi_bayes.recognition.rescoring import Speech
from kaldi_bayes.recognition.transcribing import Transcriber, Word
from kaldi_bayes.recognition.words import WordAligner
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.settings.recordings import AudioOptions
from kaldi_bayes.speaker.profile import Profile

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from kaldi_bayes.api.keywords import DecoderKeywords

log = logging.getLogger(__name__)

_LABEL = "speaker"  # Several voices have numbers after it.


class Decoder:
    """Decodes one speaker's utterances at each call, and adapts to them as `decode` does.

    It reads all its files as it is made, and keeps nothing from one call to the next, so a
    service can use one for all its requests.
    """

    @DECODER.shown
    def __init__(
        self, exp_dir: str | Path, graph_dir: str | Path, **options: Unpack[DecoderKeywords]
    ) -> None:
        """Take the directory of the model, that of its `HCLG.fst`, and the options of `decode`."""
        built, graph = DECODER.build(options), GraphDir(path_of(graph_dir, "graph_dir"))
        self._transcriber = Transcriber.of(path_of(exp_dir, "exp_dir"), graph, built)
        self._decoder, system = self._transcriber.decoder, self._transcriber.decoder.system
        self._audio = AudioModel(system, None, pick(built, AudioOptions).mfcc_config).detached()
        self._model, self._pipeline = self._decoder.model.method.model, system.pipeline
        self._aligners: dict[str, WordAligner] = {}
        self._listener = self._decoder.listener
        _ = self._decoder.graph, graph.words
        read_ahead(graph, "word_finder", "listed_silence")

    @property
    def words(self) -> Mapping[int, str]:
        """The word that each of the lattices' labels stands for."""
        return dict(self._decoder.graph_dir.words)

    def decode(
        self, utterances: Mapping[str, ArrayLike], *, speaker: SpeakerState | None = None
    ) -> dict[str, Lattice]:
        """Return the lattices of one speaker's (frames, dim) features.

        The features are raw ones, or else the model's, as `read_features` gives them. An utterance
        that cannot be decoded is left out with a warning, and if none can be, that is an
        UtteranceError. A `speaker` from `new_speaker` lends what it knows, and learns from these.
        Long utterances are cut, and several voices are told apart, as in the command.
        """
        check_mappings(utterances=utterances)
        features, raw, faults = speaker_features(utterances, self._model, self._pipeline)
        speech, found = Speech(_LABEL, [*features], features, features.__getitem__), {}
        with self._profile(speaker) as profile:
            if features:
                decoded = self._transcriber.decode(
                    profile, speech, self._recorded(features, raw), {}
                )
                faults |= decoded.faults
                turns = defaultdict(list)
                for name, turn in decoded.layout.turns() if len(decoded.layout.voices) > 1 else ():
                    turns[turn.utterance].append((name, turn.start, turn.stop))
                for key in filter(decoded.lattices.__contains__, features):
                    found[key] = Lattice(**vars(decoded.lattices[key]), voices=tuple(turns[key]))
            return concluded("decode", found, faults)

    def _recorded(self, features: dict[str, Floats], raw: dict[str, Floats] | None) -> Recorded:
        """The model's own features count as raw ones whose pipeline only sets their mean."""
        pipeline, front_end = self._pipeline, self._decoder.system.front_end
        if raw is not None:
            total = cache(lambda: cmvn_stats(np.concatenate([*raw.values()])))
            return Recorded(raw.__getitem__, pipeline, total)
        dim = self._model.gaussians.dim
        origin = np.zeros(dim) if front_end is None else front_end.origin
        cmvn = Cmvn(norm_means=pipeline.cmvn.norm_means and front_end is not None)
        matrix = np.column_stack([np.eye(dim), origin * cmvn.norm_means])
        stats = cmvn_stats(np.stack([origin, origin]))
        return Recorded(
            features.__getitem__, FeaturePipeline(cmvn, Splice(0, 0), matrix), lambda: stats
        )

    def transcribe(self, samples: ArrayLike, sample_rate: float) -> list[Word]:
        """Return the words of one recording, as the command `transcribe` does.

        The `samples` are integers, or floats from -1 to 1, with a column for each channel if there
        are several. They may be hours long, and of several speakers. If they cannot be decoded, it
        raises UtteranceError.
        """
        key = "the recording"
        clips = {key: clip_of(samples, rate_of(sample_rate), key)}
        with one_utterance():
            lines = self._transcriber.transcribe(clips, self._audio.extractor, _LABEL, {})[0][key]
        if isinstance(lines, str):
            raise UtteranceError(f"Cannot transcribe {key}: {lines}")
        for line in (line for line in lines if line.fault):
            log.warning("Cannot transcribe %s at %.2f s: %s", key, line.start, line.fault)
        return [word for line in lines for word in line.words]

    def timed_words(self, lattice: Lattice) -> list[Word]:
        """Return the same for a lattice, with times from the start of its utterance.

        It may come from `decode`, or from the command. Its `voices`, if any, give the speakers.
        """
        instance(lattice, Lattice, "lattice", "Decoder.decode")
        clock, own = Clock(self._audio.framing.step), as_sorted(lattice)
        return [
            word for turn in self._transcriber.words(own, clock, lattice.voices) for word in turn
        ]

    def new_speaker(self) -> SpeakerState:
        """Return the profile of a speaker of whom nothing is known yet.

        Its `save` and `load` use the files of `decode --save-states`.
        """
        return SpeakerState(Made(self._decoder.new_speaker(), self._model, self._listener), None)

    def enrol(
        self,
        speaker: SpeakerState,
        utterances: Mapping[str, ArrayLike],
        transcripts: Mapping[str, Sequence[str]],
        lang_dir: str | Path,
    ) -> None:
        """Teach a profile from features and their lists of words, as `decode --enrol-data` does.

        Features and faults are treated as in `decode`. The words are those of `lang_dir`.
        """
        instance(speaker, SpeakerState, "speaker", "Decoder.new_speaker")
        check_mappings(utterances=utterances, transcripts=transcripts)
        said = {key: word_list(transcripts[key], key) for key in utterances if key in transcripts}
        features, _, faults = speaker_features(utterances, self._model, self._pipeline)
        lang, system = LangDir(path_of(lang_dir, "lang_dir")), self._decoder.system
        if (path := os.path.realpath(lang.path)) not in self._aligners:
            lang.check_model(system.as_lang, system.model)
            options = AlignerOptions(environment=self._decoder.options.environment)
            self._aligners = {path: WordAligner(system, LangLexicon(lang), options)}
        with self._profile(speaker) as profile:
            result = self._aligners[path].search(features, said)
            for key in concluded("enrol on", result.paths, faults | result.faults):
                profile.learn(result.utterance(key))
            profile.end_step()

    @contextmanager
    def _profile(self, speaker: SpeakerState | None) -> Iterator[Profile]:
        """Yield a copy of a speaker's profile, which replaces theirs only if all goes well."""
        speaker = self.new_speaker() if speaker is None else speaker
        instance(speaker, SpeakerState, "speaker", "Decoder.new_speaker")
        with speaker._turn, one_utterance():
            state, fresh = speaker._state, self._decoder.new_speaker()
            if not isinstance(state, Profile) or state.identity != fresh.identity:
                raise InputError("speaker must come from new_speaker, of a Decoder for this model")
            yield (profile := fresh.after(state))
            speaker._state = profile

    def __repr__(self) -> str:
        return f"<Decoder of {self._decoder.system} and {self._decoder.graph_dir}>"
