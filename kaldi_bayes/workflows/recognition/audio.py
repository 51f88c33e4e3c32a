"""Align one speaker's audio: make the model's features, and go on as with any others."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_bayes.alignment.spelling import Token
from kaldi_bayes.alignment.timing import Alignment, Clock
from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.io import FeaturePipeline
from kaldi_bayes.io.audio import resampled
from kaldi_bayes.io.audio_features import FeatureExtractor
from kaldi_bayes.workflows.recognition.words import WordAligner

_QUIETEST = 0.05  # This share of a speaker's frames shows what their silence is like.


@dataclass(frozen=True)
class Clip:
    """An utterance's words, and its mono samples with a full scale of 1."""

    tokens: Sequence[Token]
    blocks: Iterable[Floats]
    rate: float
    start: float  # seconds in its recording
    end: float


@dataclass(frozen=True)
class AudioAligner:
    """Aligns any number of speakers. It keeps nothing of them."""

    words: WordAligner
    extractor: FeatureExtractor
    pipeline: FeaturePipeline

    def align(
        self, clips: Mapping[str, Clip], *, exact: bool, posterior: bool = True
    ) -> tuple[dict[str, Alignment], dict[str, str]]:
        """Return the alignments, and the fault of each clip that has none."""
        raw, faults = self.raw_features(clips)
        features, mfcc = self.model_features(raw), self.extractor.mfcc

        def clock(key: str) -> Clock:
            clip = clips[key]  # A header may promise more audio than the file has.
            end = min(clip.end, clip.start + (len(features[key]) + 1) * mfcc.step + 2 * mfcc.lag)
            return Clock(mfcc.step, mfcc.lag * posterior, clip.start, end)

        alignments, unaligned = self.words.align(
            features,
            {key: clip.tokens for key, clip in clips.items()},
            clock,
            exact=exact,
            posterior=posterior,
            raw={key: own for key, (own, _) in raw.items()},
        )
        return alignments, faults | unaligned

    def raw_features(
        self, clips: Mapping[str, Clip]
    ) -> tuple[dict[str, tuple[Floats, Bools]], dict[str, str]]:
        """Return each clip's features with its frames of digital silence, or else its fault."""
        raw, faults, rate = {}, {}, self.extractor.mfcc.sample_frequency
        for key, clip in clips.items():
            try:
                features, blank = self.extractor.extract(resampled(clip.blocks, clip.rate, rate))
                if blank.all() or not np.isfinite(features).all():
                    raise UtteranceError(f"the audio is {'silent' if blank.all() else 'too loud'}")
                raw[key] = features, blank
            except UtteranceError as error:
                faults[key] = str(error)
        return raw, faults

    def model_features(self, raw: Mapping[str, tuple[Floats, Bools]]) -> dict[str, Floats]:
        """Normalise by the speaker's mean, and apply the model's deltas or LDA.

        Digital silence is like nothing that a model has heard. It is left out of the mean, and is
        overwritten with the speaker's quietest sound.
        """
        if not raw:
            return {}
        sound = np.concatenate([features[~blank] for features, blank in raw.values()])
        mfcc = self.extractor.mfcc
        levels = sound[:, mfcc.num_ceps - 1 if mfcc.htk_compat else 0]
        quiet = sound[levels <= np.quantile(levels, _QUIETEST)].mean(0)
        for features, blank in raw.values():
            features[blank] = quiet
        return normalised({key: own for key, (own, _) in raw.items()}, sound, self.pipeline)


def normalised(
    raw: Mapping[str, Floats], sound: Floats, pipeline: FeaturePipeline
) -> dict[str, Floats]:
    """Return the model's features, with CMVN statistics from the frames in `sound`."""
    sums = sound.sum(0, np.float64), np.square(sound, dtype=np.float64).sum(0)
    stats = np.column_stack([np.stack(sums), [len(sound), 0]])
    return {key: pipeline.apply(own, stats) for key, own in raw.items()}
