"""Make a model's features from one speaker's audio, and align them as any others are."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_bayes.alignment.timing import Alignment, Clock, Segment
from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.io import FeaturePipeline
from kaldi_bayes.io.audio import resampled
from kaldi_bayes.io.audio_features import FeatureExtractor
from kaldi_bayes.io.feature_steps import cmvn_stats
from kaldi_bayes.recognition.rescoring import SPEAKER
from kaldi_bayes.recognition.words import Results, WordAligner
from kaldi_bayes.text.spelling import Token

SILENT = "the audio is silent"

_QUIETEST = 10  # This many frames in a row show what a speaker's silence is like.
_AUDIBLE = 0.35  # Speech gets this far from the quietest level towards the peak of a usual word.
# Sound is steady if, within this many frames, its level swings by less than this share of speech's.
_AROUND, _STEADY = 100, 0.4


@dataclass(frozen=True)
class Clip:
    """An utterance's words, if they are known, and its mono samples with a full scale of 1."""

    tokens: Sequence[Token]
    blocks: Iterable[Floats]
    rate: float
    start: float  # seconds in its recording
    end: float


@dataclass(frozen=True)
class AudioFeatures:
    """Makes one speaker's features for a model."""

    extractor: FeatureExtractor
    pipeline: FeaturePipeline

    @property
    def rate(self) -> float:
        """The sample rate that the model wants."""
        return self.extractor.mfcc.sample_frequency

    @property
    def level(self) -> int:
        """The raw feature that says how loud a frame is."""
        return self.extractor.mfcc.num_ceps - 1 if self.extractor.mfcc.htk_compat else 0

    def raw(
        self, clips: Mapping[str, Clip]
    ) -> tuple[dict[str, tuple[Floats, Bools]], dict[str, str]]:
        """Return each clip's features with its frames of digital silence, or else its fault."""
        raw, faults = {}, {}
        for key, clip in clips.items():
            try:
                features, blank = self.extractor.extract(
                    resampled(clip.blocks, clip.rate, self.rate)
                )
                if blank.all() or not np.isfinite(features).all():
                    raise UtteranceError(SILENT if blank.all() else "the audio is too loud")
                raw[key] = features, blank
            except UtteranceError as error:
                faults[key] = str(error)
        return raw, faults

    def normalised(self, raw: Mapping[str, tuple[Floats, Bools]]) -> dict[str, Floats]:
        """Normalise by the speaker's mean, and apply the model's deltas or LDA."""
        stats = self.filled(raw) if raw else None
        return {key: self.pipeline.apply(own, stats) for key, (own, _) in raw.items()}

    def filled(self, raw: Mapping[str, tuple[Floats, Bools]]) -> Floats:
        """Fill in any digital silence, and return the speaker's statistics for CMVN.

        The mean is that of speech with short pauses, as in training. So long stretches of steady
        sound are left out of it. So is digital silence, which is like nothing that a model has
        heard, and is overwritten with the speaker's quietest frames.
        """
        level = self.level
        heard = [features[~blank] for features, blank in raw.values()]
        swings = np.concatenate([_swing(each[:, level]) for each in heard])
        sound = np.concatenate(heard)[swings >= _STEADY * np.quantile(swings, 0.9)]
        quiet = _quietest(sound, level)
        for features, blank in raw.values():
            features[blank] = np.resize(quiet, features[blank].shape)
        return cmvn_stats(sound)


@dataclass(frozen=True)
class AudioAligner:
    """Aligns any number of speakers. It keeps nothing of them."""

    words: WordAligner
    audio: AudioFeatures

    def align(
        self,
        clips: Mapping[str, Clip],
        *,
        exact: bool,
        posterior: bool = True,
        name: str = SPEAKER,
        prior: float | None = None,
    ) -> Results:
        """Align one speaker's clips, as `WordAligner.align` does."""
        raw, faults = self.audio.raw(clips)
        features, mfcc = self.audio.normalised(raw), self.audio.extractor.mfcc

        def clock(key: str) -> Clock:
            clip = clips[key]  # A header may promise a little more audio than the file has.
            end = min(clip.end, clip.start + (len(features[key]) + 1) * mfcc.step + 2 * mfcc.lag)
            return Clock(mfcc.step, mfcc.lag * posterior, clip.start, end)

        alignments, unaligned, errors = self.words.align(
            features,
            {key: clip.tokens for key, clip in clips.items()},
            clock,
            exact=exact,
            posterior=posterior,
            raw={key: own for key, (own, _) in raw.items()},
            name=name,
            prior=prior,
        )
        for key, alignment in alignments.items():
            levels, blank = raw[key][0][:, self.audio.level], raw[key][1]
            self._drop_quiet_gaps(
                alignment, np.where(blank, levels.min(), levels), clips[key].start
            )
        return Results(alignments, faults | unaligned, errors)

    def _drop_quiet_gaps(self, alignment: Alignment, levels: Floats, start: float) -> None:
        """A silence that is unlike the model's is still no untranscribed speech."""

        def heard(segment: Segment) -> Floats:
            first, last = (
                int((t - start) / self.audio.extractor.mfcc.step)
                for t in (segment.start, segment.end)
            )
            return levels[min(first, len(levels) - 1) : last + 1]

        if alignment.untranscribed and alignment.words:
            quiet = np.quantile(levels, 0.1)
            usual = np.median([heard(word).max() for word in alignment.words])
            alignment.untranscribed[:] = [
                gap
                for gap in alignment.untranscribed
                if np.sum(heard(gap) > quiet + _AUDIBLE * (usual - quiet)) >= _QUIETEST
            ]


def _quietest(sound: Floats, level: int) -> Floats:
    """Return the quietest run of frames, and the same backwards, so that it repeats smoothly."""
    size = min(_QUIETEST, len(sound))
    start = np.convolve(sound[:, level], np.ones(size), "valid").argmin()
    return np.concatenate([run := sound[start : start + size], run[::-1]])


def _swing(levels: Floats) -> Floats:
    """Return the standard deviation of the level around each frame."""
    frames = np.arange(len(levels))
    first, stop = np.maximum(frames - _AROUND, 0), np.minimum(frames + _AROUND + 1, len(levels))
    sums = np.cumsum(np.pad(levels.astype(np.float64)[:, None] ** [1, 2], ((1, 0), (0, 0))), 0)
    mean, square = (sums[stop] - sums[first]).T / (stop - first)
    return np.asarray(np.sqrt(np.maximum(square - mean**2, 0)))
