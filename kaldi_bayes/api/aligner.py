"""What `align` and `align-corpus` do, for one speaker at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from kaldi_bayes.alignment.timing import Alignment, Clock
from kaldi_bayes.api.checks import path_of
from kaldi_bayes.api.samples import clip_of, rate_of
from kaldi_bayes.api.signatures import ALIGNER
from kaldi_bayes.api.speech import check_mappings, concluded, speaker_features, word_list
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.audio_model import open_model
from kaldi_bayes.experiment.lang_lexicon import read_lexicon
from kaldi_bayes.experiment.mfa_store import DEFAULT, by_name, dictionaries
from kaldi_bayes.options import pick
from kaldi_bayes.recognition.audio import AudioAligner, AudioFeatures, Clip
from kaldi_bayes.recognition.words import WordAligner
from kaldi_bayes.settings.alignment import AlignerOptions, TimingOptions
from kaldi_bayes.text.sentences import Reader, tokens_of
from kaldi_bayes.text.spelling import Token, spoken
from kaldi_bayes.text.unknown_words import check_known

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from kaldi_bayes.api.keywords import AlignerKeywords


class Aligner:
    """Finds the times of words and phones. Each call adapts to its own speech, as one speaker's.

    It keeps nothing from one call to the next, so a service can use one for all its requests.
    """

    @ALIGNER.shown
    def __init__(
        self, exp_dir: str | Path, lang_dir: str | Path, **options: Unpack[AlignerKeywords]
    ) -> None:
        """Take a Kaldi experiment directory or MFA zip, and a lang directory or dictionary file."""
        built = ALIGNER.build(options)
        self._options, lexicon = pick(built, TimingOptions), path_of(lang_dir, "lang_dir")
        if len(listed := dictionaries(lexicon)) > 1 and DEFAULT not in listed:
            raise InputError(f"{lexicon} has no {DEFAULT} dictionary, and an Aligner takes one.")
        source = by_name(path_of(exp_dir, "exp_dir"), "acoustic")
        lexicon = listed.get(DEFAULT) or next(iter(listed.values()))
        with open_model(source, self._options.mfcc_config) as model:
            words = read_lexicon(lexicon, self._options.extra_dictionary, model, exp_dir)
            self._words = WordAligner(model.system, words, pick(built, AlignerOptions))
            self._model, self._pipeline = model.detached(), model.system.pipeline
            self._frames = Clock.of(model.framing, self._options.frame_shift)

    def align(
        self, utterances: Mapping[str, ArrayLike], transcripts: Mapping[str, Sequence[str]]
    ) -> dict[str, Alignment]:
        """Align one speaker's (frames, dim) features with lists of words, as `align` does.

        The features are raw ones, or else the model's, as `read_features` gives them. The words are
        spelt as in the lexicon. An utterance that cannot be aligned is left out with a warning,
        and if none can be, that is an UtteranceError.
        """
        check_mappings(utterances=utterances, transcripts=transcripts)
        said = {key: word_list(transcripts[key], key) for key in utterances if key in transcripts}
        self._check_known(self._words.tokens(words) for words in said.values())
        features, raw, faults = speaker_features(
            utterances, self._model.system.model, self._pipeline
        )
        posterior = self._options.boundaries == "posterior"
        clock = Clock(self._frames.step, self._frames.lag * posterior)
        exact = self._options.exact_transcripts is not False
        found, unaligned, _ = self._words.align(
            features, said, lambda key: clock, exact=exact, posterior=posterior, raw=raw
        )
        return concluded("align", found, faults | unaligned)

    def align_audio(self, samples: ArrayLike, sample_rate: float, text: str) -> Alignment:
        """Align one recording with text as people type it, as `align-corpus` does.

        The `samples` are integers, or floats from -1 to 1, with a column for each channel if there
        are several. If they cannot be aligned, it raises UtteranceError.
        """
        key = "the recording"
        return self.align_recordings({key: samples}, sample_rate, {key: text})[key]

    def align_recordings(
        self, recordings: Mapping[str, ArrayLike], sample_rate: float, texts: Mapping[str, str]
    ) -> dict[str, Alignment]:
        """Do the same for several recordings of one speaker. Faults are treated as in `align`."""
        check_mappings(recordings=recordings, texts=texts)
        rate = rate_of(sample_rate)
        clips, faults = {}, {}
        for key, samples in recordings.items():
            try:
                clips[key] = self._clip(samples, rate, texts.get(key), key)
            except UtteranceError as error:
                faults[key] = str(error)
        self._check_known(clip.tokens for clip in clips.values())
        audio = AudioFeatures(self._model.extractor, self._pipeline)
        found, unaligned, _ = AudioAligner(self._words, audio).align(
            clips,
            exact=bool(self._options.exact_transcripts),
            posterior=self._options.boundaries != "viterbi",
        )
        return concluded("align", found, faults | unaligned)

    @cached_property
    def _reader(self) -> Reader:
        return Reader(self._words.lexicon, self._options.guess_pronunciations)

    def _clip(self, samples: ArrayLike, rate: float, text: object, key: str) -> Clip:
        if text is not None and not isinstance(text, str):
            raise InputError(f"The text of {key} must be a string, not a {type(text).__name__}")
        if not (tokens := tokens_of(self._reader.read(text or ""))):
            raise UtteranceError("its text has no words")
        return clip_of(samples, rate, key, tokens)

    def _check_known(self, transcripts: Iterable[Sequence[Token]]) -> None:
        lexicon = self._words.lexicon
        words = [token for own in transcripts for token in spoken(own)]
        unknown = Counter(token.label for token in words if token.is_foreign)
        check_known(unknown, len(words), lexicon.spellings, f"are not in {lexicon.name}")
