"""Kaldi's MFCCs and pitch features, which the library kaldi-native-fbank computes."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.errors import InputError, UtteranceError

_FULL_SCALE = 32768  # Kaldi takes samples as 16-bit integers.
_CHUNK, _MARGIN = 6000, 200  # Frames that are computed at once, and more on each side for context.
_WINDOWS = "hamming", "hanning", "povey", "rectangular", "sine", "blackman"
_LIBRARY_NAMES = {
    "sample_frequency": "samp_freq",
    "frame_shift": "frame_shift_ms",
    "frame_length": "frame_length_ms",
    "preemphasis_coefficient": "preemph_coeff",
    "num_mel_bins": "num_bins",
    "resample_frequency": "resample_freq",
}


@dataclass(frozen=True)
class Framing:
    """Where frames lie in the audio. The names, units and defaults are those of Kaldi's options."""

    sample_frequency: float = 16000.0
    frame_shift: float = 10.0
    frame_length: float = 25.0
    snip_edges: bool = True

    def __post_init__(self) -> None:
        fits = all(0.5 <= size <= 1000 for size in (self.frame_shift, self.frame_length))
        if not (fits and 0 < self.sample_frequency < 1e6) or self.hop < 1 or self.window < 2:
            raise InputError("--sample-frequency, --frame-shift or --frame-length is out of range")

    @property
    def hop(self) -> int:
        """Samples from one frame to the next. Kaldi rounds down, as at 22,050 Hz."""
        return int(self.sample_frequency * 0.001 * self.frame_shift)

    @property
    def window(self) -> int:
        """Samples in a frame."""
        return int(self.sample_frequency * 0.001 * self.frame_length)

    @property
    def step(self) -> float:
        """Seconds from one frame to the next."""
        return self.hop / self.sample_frequency

    @property
    def lag(self) -> float:
        """Seconds by which the point between two frames' centres is later than Kaldi's CTM says."""
        return self.snip_edges * (self.window - self.hop) / 2 / self.sample_frequency


@dataclass(frozen=True, kw_only=True)
class MfccOptions:
    """The options of `compute-mfcc-feats` that say what each feature is, with its defaults."""

    num_ceps: int = 13
    num_mel_bins: int = 23
    cepstral_lifter: float = 22.0
    use_energy: bool = True
    htk_compat: bool = False

    def __post_init__(self) -> None:
        fits = all(1 <= size <= 1000 for size in (self.num_ceps, self.num_mel_bins))
        if not fits or self.cepstral_lifter < 0:
            raise InputError("--num-ceps, --num-mel-bins or --cepstral-lifter is out of range")

    def matrix(self) -> Floats:
        """Return the matrix that makes such features of plain cepstra."""
        lifter, scales = self.cepstral_lifter, np.ones(self.num_ceps)
        if lifter:
            scales += lifter / 2 * np.sin(np.pi * np.arange(self.num_ceps) / lifter)
        if self.use_energy:  # The log energy is much like the mean of the log spectrum.
            scales[0] = self.num_mel_bins**-0.5
        elif self.htk_compat:
            scales[0] = 2**0.5
        return np.roll(np.diag(scales), -int(self.htk_compat), axis=0)


@dataclass(frozen=True)
class Mfcc(Framing, MfccOptions):
    """All the options of `compute-mfcc-feats`."""

    dither: float = 1.0
    preemphasis_coefficient: float = 0.97
    remove_dc_offset: bool = True
    window_type: str = "povey"
    round_to_power_of_two: bool = True
    blackman_coeff: float = 0.42
    low_freq: float = 20.0
    high_freq: float = 0.0
    energy_floor: float = 0.0
    raw_energy: bool = True

    def __post_init__(self) -> None:
        Framing.__post_init__(self)
        MfccOptions.__post_init__(self)

    def check(self) -> None:
        """Raise InputError for options on which the library would end the process."""
        nyquist = self.sample_frequency / 2
        top = self.high_freq + nyquist * (self.high_freq <= 0)
        if not 0 <= self.low_freq < top <= nyquist:
            raise InputError(f"the mel bins must lie between 0 and {nyquist:g} Hz")
        if not (1 <= self.num_ceps <= self.num_mel_bins and 3 <= self.num_mel_bins < self.window):
            raise InputError("--num-ceps or --num-mel-bins is out of range")
        if self.window_type not in _WINDOWS:
            raise InputError(f"--window-type must be one of {', '.join(_WINDOWS)}")
        if not (0 <= self.preemphasis_coefficient <= 1 and 0 <= self.dither < _FULL_SCALE):
            raise InputError("--preemphasis-coefficient or --dither is out of range")
        if not self.round_to_power_of_two and self.window % 2:
            raise InputError("--round-to-power-of-two=false needs frames of an even length")


@dataclass(frozen=True)
class Pitch(Framing):
    """The options of `compute-kaldi-pitch-feats` and `process-kaldi-pitch-feats`."""

    min_f0: float = 50.0
    max_f0: float = 400.0
    soft_min_f0: float = 10.0
    penalty_factor: float = 0.1
    lowpass_cutoff: float = 1000.0
    resample_frequency: float = 4000.0
    delta_pitch: float = 0.005
    nccf_ballast: float = 7000.0
    pitch_scale: float = 2.0
    pov_scale: float = 2.0
    pov_offset: float = 0.0
    delta_pitch_scale: float = 10.0
    normalization_left_context: int = 75
    normalization_right_context: int = 75
    delta_window: int = 2
    add_pov_feature: bool = True
    add_normalized_log_pitch: bool = True
    add_delta_pitch: bool = True
    add_raw_log_pitch: bool = False

    @property
    def dim(self) -> int:
        """How many features it adds."""
        return sum(value for name, value in asdict(self).items() if name.startswith("add_"))

    def check(self) -> None:
        """Raise InputError for options on which the library would end the process."""
        limit = min(self.resample_frequency, self.sample_frequency) / 2
        if not (10 <= self.min_f0 < self.max_f0 < limit and 10 <= self.lowpass_cutoff <= limit):
            raise InputError("--min-f0, --max-f0 or --lowpass-cutoff is out of range")
        if not (self.delta_pitch >= 1e-3 and self.resample_frequency <= 48000):
            raise InputError("--delta-pitch or --resample-frequency is out of range")
        contexts = self.normalization_left_context, self.normalization_right_context
        if not all(0 <= size < 10_000 for size in (*contexts, self.delta_window - 1)):
            raise InputError("--delta-window or a context of normalization is out of range")
        if not self.dim:
            raise InputError("the pitch options ask for no feature")


def _configure(options: Framing, *targets: Any) -> None:
    for name, value in asdict(options).items():
        name = _LIBRARY_NAMES.get(name, name)
        setattr(next(target for target in targets if hasattr(target, name)), name, value)


@dataclass(frozen=True)
class FeatureExtractor:
    """Turns samples into raw features: MFCCs, and then any pitch."""

    mfcc: Mfcc
    pitch: Pitch | None = None

    def __post_init__(self) -> None:
        self.mfcc.check()
        if self.pitch is not None:
            self.pitch.check()
            if (self.pitch.hop, self.pitch.step) != (self.mfcc.hop, self.mfcc.step):
                raise InputError("the pitch and the MFCCs have different rates or frame shifts")

    @property
    def dim(self) -> int:
        """The number of features in a frame."""
        return self.mfcc.num_ceps + (self.pitch.dim if self.pitch else 0)

    def extract(self, blocks: Iterable[Floats]) -> tuple[Floats, Bools]:
        """Return (frames, dim) features, and which frames are digital silence.

        The samples are mono, at the options' rate, with a full scale of 1. Dither is seeded, so
        the same samples always give the same features.
        """
        rng, features, blank = np.random.default_rng(0), [], []
        for samples, kept in self._chunks(blocks):
            samples = samples * np.float32(_FULL_SCALE)
            noise = self.mfcc.dither * rng.standard_normal(len(samples), np.float32)
            parts = [self._cepstra(samples + noise)]
            if self.pitch is not None and len(parts[0]):
                parts.append(self._pitch(samples, len(parts[0])))
            if len(parts[0][kept]):
                features.append(np.hstack(parts)[kept])
                blank.append(self._blank(samples, len(parts[0]))[kept])
        if not features:
            raise UtteranceError("the audio is shorter than one frame")
        return np.concatenate(features), np.concatenate(blank)

    def _chunks(self, blocks: Iterable[Floats]) -> Iterator[tuple[Floats, slice]]:
        """Yield overlapping runs of samples, with the frames of each that are to be kept."""
        waiting, hop, first = np.zeros(0, np.float32), self.mfcc.hop, 0
        for block in blocks:
            waiting = np.concatenate([waiting, block])
            while len(waiting) >= (needed := (first + _CHUNK + _MARGIN) * hop + self.mfcc.window):
                yield waiting[:needed], slice(first, first + _CHUNK)
                waiting, first = waiting[(first + _CHUNK - _MARGIN) * hop :], _MARGIN
        if len(waiting) >= self.mfcc.window:
            yield waiting, slice(first, None)

    def _cepstra(self, samples: Floats) -> Floats:
        import kaldi_native_fbank as library

        options = library.MfccOptions()
        _configure(self.mfcc, options, options.frame_opts, options.mel_opts)
        options.frame_opts.dither = 0
        computer = library.OnlineMfcc(options)
        computer.accept_waveform(self.mfcc.sample_frequency, samples.tolist())
        computer.input_finished()
        return np.array([computer.get_frame(i) for i in range(computer.num_frames_ready)])

    def _pitch(self, samples: Floats, frames: int) -> Floats:
        """Return as many frames as the MFCCs have, which may be one or two more."""
        import kaldi_native_fbank as library

        assert self.pitch is not None
        finding, processing = library.PitchExtractionOptions(), library.ProcessPitchOptions()
        _configure(self.pitch, finding, processing)
        processing.delta_pitch_noise_stddev = 0
        computer = library.OnlinePitch(finding, processing)
        computer.accept_waveform(self.pitch.sample_frequency, samples.tolist())
        computer.input_finished()
        if not (ready := computer.num_frames_ready):
            raise UtteranceError("the audio is too short to have a pitch")
        return np.array([computer.get_frame(min(i, ready - 1)) for i in range(frames)])

    def _blank(self, samples: Floats, frames: int) -> Bools:
        hop, window = self.mfcc.hop, self.mfcc.window
        starts = np.arange(frames) * hop - (0 if self.mfcc.snip_edges else (window - hop) // 2)
        changes = np.append(0, np.cumsum(np.abs(np.diff(samples)) > 1e-3, dtype=np.int32))
        first, last = (changes.take(at, mode="clip") for at in (starts, starts + window - 1))
        return np.asarray(first == last)
