"""Audio files and arrays as streams of mono samples, through soundfile and soxr."""

import hashlib
import wave
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.io.outputs import writing
from kaldi_bayes.io.pipes import ForbiddenError, read_pipe

# Where a recording is there in several forms, the first of these is used.
SUFFIXES = ".wav", ".flac", ".aiff", ".aif", ".sph", ".ogg", ".oga", ".opus", ".mp3"
UNREADABLE = ".m4a", ".mp4", ".aac", ".wma", ".webm", ".amr"

Span = tuple[float, float]  # seconds

_PACKAGES = "kaldi_native_fbank", "praatio", "soundfile", "soxr", "unicode_rbnf", "yaml"
_BLOCK = 1 << 18  # samples
_CANCELLED = 0.1  # The channels' mean is not used if it has less than this share of their power.
_OWN_CHANNEL = 2.0  # A channel is a speaker's if it favours them this much more than the others do.

_last_output: "dict[str, TemporaryDirectory[str]]" = {}


def check_audio_packages() -> None:
    """Raise InputError unless the extra `audio` is installed."""
    if missing := [name for name in _PACKAGES if find_spec(name) is None]:
        raise InputError(
            f"Reading audio needs more packages ({', '.join(missing)}). In the folder that "
            "kaldi-bayes was installed from, run: pip install '.[audio]'"
        )


def duration_of(path: Path) -> float | None:
    """Return a file's seconds if its header can be read. Without soundfile, only WAV's can."""
    with suppress(UtteranceError, OSError, EOFError, ValueError, ZeroDivisionError, wave.Error):
        if path.is_file() and find_spec("soundfile"):
            return AudioFile.at(path).duration
        if path.is_file():
            with wave.open(str(path)) as file:
                whole = path.stat().st_size // (file.getsampwidth() * file.getnchannels())
                return float(min(file.getnframes(), whole) / file.getframerate())
    return None


def _output_of(command: str) -> Path:
    """Return a file with what a command writes. The last one's is kept, until `forget_output`."""
    if command not in _last_output:
        forget_output()
        folder = TemporaryDirectory()
        try:
            _save_output(command, Path(folder.name, "audio"))
        except BaseException:
            folder.cleanup()
            raise
        _last_output[command] = folder
    return Path(_last_output[command].name, "audio")


def _save_output(command: str, path: Path) -> None:
    """A command that fails costs its recording. One that is forbidden, or a full disk, the run."""
    with writing(f"{path} ($TMPDIR)"), path.open("wb") as file:
        try:
            with read_pipe(command) as read:
                file.writelines(iter(partial(read, _BLOCK), b""))
        except ForbiddenError:
            raise
        except InputError as error:
            raise UtteranceError(f"{command}: {error}") from None


def forget_output() -> None:
    """Remove the temporary file of the last command that gave audio."""
    while _last_output:
        _last_output.popitem()[1].cleanup()


@contextmanager
def _opened(path: Path, command: str = "") -> Iterator[Any]:
    import soundfile

    source = _output_of(command) if command else path
    try:
        with source.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
            yield sound
    except OSError as error:
        raise UtteranceError(f"cannot read {path}: {error.strerror}") from None
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(".") if source.stat().st_size else "the file is empty"
        raise UtteranceError(f"cannot read {path} as audio: {cause}") from None


@dataclass(frozen=True)
class AudioFile:
    """A file in any format that libsndfile reads, or a command that writes one."""

    path: Path
    rate: int
    channels: int
    duration: float  # seconds, as its header says
    command: str = ""  # Then `path` only names it in messages.
    contents: str = ""  # a digest of what the command wrote
    is_plain_wav: bool = False  # of 16 bits and one channel, as Kaldi's programs want

    @classmethod
    def at(cls, path: Path, command: str = "") -> "AudioFile":
        """Read the header, or raise UtteranceError."""
        with _opened(path, command) as sound:
            if not sound.frames:
                raise UtteranceError(f"{path} has no samples")
            is_plain = (sound.format, sound.subtype, sound.channels) == ("WAV", "PCM_16", 1)
            shape = sound.samplerate, sound.channels, sound.frames / sound.samplerate
            return cls(path, *shape, is_plain_wav=is_plain)

    @classmethod
    def from_command(cls, command: str) -> "AudioFile":
        """Do the same for a command. It is run again when its samples are wanted."""
        header, digest = cls.at(Path(f"the output of {command}"), command), hashlib.sha256()
        with _output_of(command).open("rb") as file:
            for block in iter(partial(file.read, _BLOCK), b""):
                digest.update(block)
        return replace(header, command=command, contents=digest.hexdigest())

    def blocks(self, span: Span) -> Iterator[Floats]:
        """Yield the (samples, channels) of a span, a part at a time, with a full scale of 1."""
        first, last = (round(time * self.rate) for time in span)
        with _opened(self.path, self.command) as sound:
            if first:
                sound.seek(first)
            while first < last:
                block = sound.read(min(_BLOCK, last - first), "float32", always_2d=True)
                if not len(block):
                    return
                first += len(block)
                yield block

    def mix(self, own: Sequence[Span], others: Sequence[Span] = ()) -> Floats:
        """Return each channel's weight for a speaker, given when they and any others speak."""
        if self.channels == 1:
            return np.ones(1, np.float32)
        alone = _without(own, others) or own, _without(others, own)
        mine, theirs = ((b for span in spans for b in self.blocks(span)) for spans in alone)
        return choose_mix(self.channels, mine, theirs)


def wav_of(audio: AudioFile, mix: Floats, rate: float) -> bytes:
    """Return a mix of a recording's channels as a WAV file of 16 bits."""
    content, blocks = BytesIO(), (block @ mix for block in audio.blocks((0, audio.duration)))
    with wave.open(content, "wb") as file:
        file.setparams((1, 2, round(rate), 0, "NONE", ""))
        for block in resampled(blocks, audio.rate, rate):
            file.writeframesraw((block * 2**15).round().clip(-(2**15), 2**15 - 1).astype("i2").data)
    return content.getvalue()


def _without(spans: Sequence[Span], others: Sequence[Span]) -> list[Span]:
    """Return the parts of some spans that no other overlaps."""
    parts, others = [], sorted(others)
    for start, end in spans:
        for first, last in (each for each in others if each[0] < end):
            if first > start:
                parts.append((start, first))
            start = max(start, last)
        parts += [(start, end)] * (start < end)
    return parts


def choose_mix(channels: int, own: Iterable[Floats], others: Iterable[Floats] = ()) -> Floats:
    """Return the weights of a speaker's own channel if they have one, and else of the mean."""
    mine, theirs = (
        sum((block.T.astype(np.float64) @ block for block in blocks), np.zeros((channels,) * 2))
        for blocks in (own, others)
    )
    power, alone = np.diag(mine), np.eye(channels, dtype=np.float32)
    if theirs.any() and power.any():
        favour = power / (np.diag(theirs) + 1e-6 * power.max())
        second, best = np.argsort(favour)[-2:]
        if favour[best] > _OWN_CHANNEL * favour[second]:
            return np.asarray(alone[best])
    return np.asarray(
        alone[power.argmax()] if mine.mean() < _CANCELLED * power.mean() else alone.mean(0)
    )


def resampled(blocks: Iterable[Floats], rate: float, wanted: float) -> Iterator[Floats]:
    """Yield mono float32 blocks at another rate, with no delay."""
    import soxr

    stream = None if rate == wanted else soxr.ResampleStream(rate, wanted, 1)
    for block in blocks:
        if not np.isfinite(block).all():
            raise UtteranceError("the audio holds NaN or infinite samples")
        yield block if stream is None else stream.resample_chunk(block)
    if stream is not None:
        yield stream.resample_chunk(np.zeros(0, np.float32), last=True)
