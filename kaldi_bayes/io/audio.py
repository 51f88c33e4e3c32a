"""Audio files and arrays as streams of mono samples, through soundfile, PyAV and soxr."""

import hashlib
import re
import wave
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from io import BytesIO
from itertools import accumulate
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.io import media
from kaldi_bayes.io.outputs import writing
from kaldi_bayes.io.pipes import ForbiddenError, read_pipe

VIDEOS = (
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".flv", ".mpg", ".mpeg", ".mts"),
    *(".3gp", ".ogv"),
)
SUFFIXES = (  # Where a recording is there in several forms, the first of these is used.
    *(".wav", ".flac", ".aiff", ".aif", ".aifc", ".sph", ".w64", ".caf", ".au", ".ogg", ".oga"),
    *(".opus", ".mp3", ".m4a", ".m4b", ".aac", ".wma", ".amr", ".mka", ".ac3", *VIDEOS),
)
LOWEST_RATE, HIGHEST_RATE = 1000, 1_000_000

Span = tuple[float, float]  # seconds

_PACKAGES = "av", "kaldi_native_fbank", "praatio", "soundfile", "soxr", "unicode_rbnf", "yaml"
_BLOCK = 1 << 18  # samples
_CLOSE = 0.2  # Seconds. Two lengths that differ by less are the same but for a codec's padding.
_NO_LENGTH = 0x7FF0_0000  # A WAV header that claims more bytes was written before they were known.
_CANCELLED = 0.1  # The channels' mean is not used if it has less than this share of their power.
_OWN_CHANNEL = 2.0  # A channel is a speaker's if it favours them this much more than the others do.

# Temporary files of the last recording that needed any
_copies: "dict[tuple[object, str], TemporaryDirectory[str]]" = {}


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
        if path.is_file() and find_spec("soundfile") and find_spec("av"):
            return AudioFile.at(path).duration
        if path.is_file():
            with wave.open(str(path)) as file:
                whole = path.stat().st_size // (file.getsampwidth() * file.getnchannels())
                return float(min(file.getnframes(), whole) / file.getframerate())
    return None


def _copy(key: tuple[object, str], save: Callable[[Path], None]) -> Path:
    """Return a temporary file of one recording. It is kept until another's is made."""
    if key not in _copies:
        if key[0] not in (each[0] for each in _copies):
            _forget()
        folder = TemporaryDirectory()
        try:
            save(Path(folder.name, "audio"))
        except BaseException:
            folder.cleanup()
            raise
        _copies[key] = folder
    return Path(_copies[key].name, "audio")


def _source(path: Path, command: str) -> Path:
    return _copy((command, "output"), partial(_save_output, command)) if command else path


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


@contextmanager
def copies() -> Iterator[None]:
    """At the end, remove the temporary files of the last recording that was piped or decoded."""
    try:
        yield
    finally:
        _forget()


def _forget() -> None:
    while _copies:
        _copies.popitem()[1].cleanup()


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
    """Name a recording in whatever goes wrong as it is read."""
    import soundfile

    try:
        yield
    except OSError as error:
        raise UtteranceError(f"cannot read {path}: {error.strerror}") from None
    except (soundfile.LibsndfileError, media.MediaError) as error:
        cause = getattr(error, "error_string", str(error)).rstrip(".")
        raise UtteranceError(f"cannot read {path} as audio: {cause}") from None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import soundfile

    with path.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
        yield sound


def _hides_samples(path: Path) -> bool:
    """Say whether a WAV file goes on after its samples' stated end with what is no other chunk."""
    with path.open("rb") as file:
        is_past = False
        file.seek(12 if file.read(4) == b"RIFF" else path.stat().st_size)
        while len(head := file.read(8)) == 8 and not is_past:
            size, is_past = int.from_bytes(head[4:], "little"), head[:4] == b"data"
            file.seek(size + size % 2, 1)
        left = path.stat().st_size - file.tell()
    return is_past and left > 1024 and not re.match(rb"[\w ]{4}.{3}\0|ID3|TAG", head, re.DOTALL)


def _is_stated(path: Path, form: str) -> bool:
    """Say whether a header states its file's length, where an MP3's may have been guessed."""
    with path.open("rb") as file:
        return form != "MP3" or bool(re.search(b"Xing|Info", file.read(1 << 16)))


@dataclass(frozen=True)
class AudioFile:
    """A file of sound or video, or a command that writes one."""

    path: Path
    rate: int
    channels: int
    duration: float  # seconds
    command: str = ""  # Then `path` only names it in messages.
    contents: str = ""  # a digest of what the command wrote
    form: str = ""  # libsndfile's name of its format. With none, it is read by FFmpeg's libraries.
    promised: float = 0.0  # the seconds that its header claims, if it has been cut short

    @classmethod
    def at(cls, path: Path, command: str = "") -> "AudioFile":
        """Find a file's true length, or raise UtteranceError. Its header is only a hint."""
        import soundfile

        with _blamed(path):
            if not (source := _source(path, command)).stat().st_size:
                raise media.MediaError("the file is empty")
            found = cls(path, 0, 0, 0.0, command)
            with suppress(soundfile.LibsndfileError):
                found = found._by_header(source)
            if not found.form:
                for block, rate in media.decoded(source):
                    seconds = found.duration + len(block) / rate
                    found = replace(found, rate=rate, channels=block.shape[1], duration=seconds)
        if not found.duration:
            raise UtteranceError(f"{path} has no samples")
        if not LOWEST_RATE <= found.rate <= HIGHEST_RATE:
            raise UtteranceError(
                f"{path} claims a sample rate of {found.rate} Hz, which cannot be right"
            )
        return found if found.promised > found.duration + _CLOSE else replace(found, promised=0.0)

    def _by_header(self, source: Path) -> "AudioFile":
        with _opened(source) as sound:
            form, seconds = f"{sound.format} {sound.subtype}", sound.frames / sound.samplerate
            found = replace(
                self, rate=sound.samplerate, channels=sound.channels, duration=seconds, form=form
            )
            sizes = re.search(r"(?:data|SSND) : (\d+) \(should be ([1-9]\d*)", sound.extra_info)
            if sound.format in ("MP3", "FLAC", "OGG"):
                with suppress(media.MediaError):
                    if abs(media.packed_seconds(source) - seconds) > _CLOSE:
                        is_stated = sound.frames < 1 << 40 and _is_stated(source, sound.format)
                        return replace(self, promised=seconds * is_stated)
        if sizes and int(sizes[1]) < _NO_LENGTH:
            return replace(found, promised=seconds * int(sizes[1]) / int(sizes[2]))
        return self if _hides_samples(source) else found

    @classmethod
    def from_command(cls, command: str) -> "AudioFile":
        """Do the same for a command. It is run again when its samples are wanted."""
        header, digest = cls.at(Path(f"the output of {command}"), command), hashlib.sha256()
        with _source(header.path, command).open("rb") as file:
            for block in iter(partial(file.read, _BLOCK), b""):
                digest.update(block)
        return replace(header, contents=digest.hexdigest())

    @property
    def is_plain_wav(self) -> bool:
        """Whether it has 16 bits and one channel, as Kaldi's programs want."""
        return (self.form, self.channels, self.promised) == ("WAV PCM_16", 1, 0)

    @property
    def fault(self) -> str:
        """What to say of a file that has been cut short, whose last words may be missing."""
        lengths = f"it lasts {self.duration:.2f} s, and its header says {self.promised:.2f} s"
        return f"the audio is cut short: {lengths}" * bool(self.promised)

    def blocks(self, span: Span) -> Iterator[Floats]:
        """Yield the (samples, channels) of a span, a part at a time, with a full scale of 1.

        A format that cannot be sought in is decoded to a temporary file, once for all its spans.
        """
        first, last = (round(time * self.rate) for time in span)
        with _blamed(self.path):
            source = _source(self.path, self.command)
            if not first and span[1] >= self.duration:
                yield from self._whole(source)
                return
            if self.form.partition(" ")[0] in ("", "MP3"):
                source = _copy(
                    (self.command or self.path, f"{source.stat().st_mtime_ns}"), self._save
                )
            yield from self._read(source, first, last)

    def _whole(self, source: Path) -> Iterator[Floats]:
        if self.form:
            return self._read(source, 0, round(self.duration * self.rate))
        return (block for block, _ in media.decoded(source))

    def _read(self, source: Path, first: int, last: int) -> Iterator[Floats]:
        with _opened(source) as sound:
            if first:
                sound.seek(first)
            while first < last:
                size = min(_BLOCK // max(self.channels // 8, 1), last - first)
                if not len(block := sound.read(size, "float32", always_2d=True)):
                    break
                first += len(block)
                yield block
        if last - first > _CLOSE * self.rate:
            raise media.MediaError(f"it breaks off after {first / self.rate:.2f} s")

    def _save(self, path: Path) -> None:
        import soundfile

        shape = self.rate, self.channels, "FLOAT"
        with soundfile.SoundFile(path, "w", *shape, format="RF64") as copy:
            for block in self._whole(_source(self.path, self.command)):
                try:
                    copy.write(block)
                except (
                    soundfile.LibsndfileError,
                    AssertionError,
                ):  # It asserts that all was written.
                    raise InputError(f"{path} ($TMPDIR): cannot write. Is the disk full?") from None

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
    reached = list(accumulate((last for _, last in others), max))
    for start, end in spans:
        for first, last in others[bisect_right(reached, start) : bisect_left(others, (end,))]:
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
