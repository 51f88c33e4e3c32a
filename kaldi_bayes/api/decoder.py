"""What `decode` does, for one speaker at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from kaldi_bayes.api.checks import instance, one_utterance, path_of
from kaldi_bayes.api.hypotheses import Lattice, as_public
from kaldi_bayes.api.signatures import DECODER
from kaldi_bayes.api.speaker_state import Made, SpeakerState
from kaldi_bayes.api.speech import check_mappings, concluded, speaker_features, word_list
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.lang_dir import GraphDir, LangDir
from kaldi_bayes.experiment.lang_lexicon import LangLexicon
from kaldi_bayes.options import pick
from kaldi_bayes.recognition.decoding import SpeakerDecoder, system_for
from kaldi_bayes.recognition.rescoring import SPEAKER, Speech
from kaldi_bayes.recognition.words import WordAligner
from kaldi_bayes.settings.alignment import AlignerOptions
from kaldi_bayes.settings.decoding import DecodeOptions, SearchOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.profile import Profile

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from kaldi_bayes.api.keywords import DecoderKeywords


class Decoder:
    """Decodes one speaker's utterances at each call, and adapts to them as `decode` does.

    It reads the models and the graph once, and keeps nothing from one call to the next, so a
    service can use one for all its requests.
    """

    @DECODER.shown
    def __init__(
        self, exp_dir: str | Path, graph_dir: str | Path, **options: Unpack[DecoderKeywords]
    ) -> None:
        """Take the directory of the model, that of its `HCLG.fst`, and the options of `decode`."""
        built, graph = DECODER.build(options), GraphDir(path_of(graph_dir, "graph_dir").absolute())
        own, beams = pick(built, DecodeOptions), pick(built, SearchOptions)
        chosen = {
            name: path.absolute() for name, path in vars(own).items() if isinstance(path, Path)
        }
        own = own.recast(DecodeOptions, **chosen)
        system = system_for(path_of(exp_dir, "exp_dir").absolute(), graph, own)
        self._decoder = SpeakerDecoder(system, graph, beams, own, pick(built, SpeakerModelOptions))
        self._model, self._pipeline = self._decoder.model.method.model, system.pipeline
        self._aligners: dict[Path, WordAligner] = {}
        self._listener = self._decoder.listener
        _ = self._decoder.graph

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
        """
        check_mappings(utterances=utterances)
        features, _, faults = speaker_features(utterances, self._model, self._pipeline)
        speech, found = Speech(SPEAKER, [*features], features, features.__getitem__), {}
        with self._profile(speaker) as profile:
            speech = speech.listened_to(self._listener)
            for outcome in self._decoder.decode(profile, speech, {}) if features else ():
                if outcome.lattice is None:
                    faults[outcome.key] = str(outcome.result)
                else:
                    found[outcome.key] = as_public(outcome.lattice)
            return concluded(
                "decode", {key: found[key] for key in features if key in found}, faults
            )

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
        if (path := path_of(lang_dir, "lang_dir").resolve()) not in self._aligners:
            system = self._decoder.system.checked(lang := LangDir(path))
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
        return f"<Decoder of {self._decoder.system} and {self._decoder.graph}>"
