"""The sound of any file that FFmpeg's libraries read, through PyAV, whatever its header says."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_bayes.arrays import Floats

# No playlist is among these, so a file can never lead to another file or to the network.
_FORMATS = "wav,w64,aiff,au,caf,flac,ogg,mp3,aac,ac3,amr,mov,matroska,avi,asf,flv,mpeg,mpegts"
_MOST_BAD = 20  # packets. Where two MP3s were joined, their tags make one or two.
_BLOCK = 1 << 17  # samples
_LATE = 0.05, 3600.0  # Seconds by which a video's sound may start after its pictures.


class MediaError(Exception):
    """The file cannot be decoded. The message is the cause."""


@contextmanager
def _stream(path: Path) -> Iterator[tuple[Any, Any]]:
    import av

    options = {"format_whitelist": _FORMATS, "protocol_whitelist": "none", "ignore_length": "1"}
    try:
        with (
            path.open("rb") as file,
            av.open(file, "r", options=options, metadata_errors="ignore") as media,
        ):
            if not media.streams.audio:
                raise MediaError("it has no sound")
            yield media, media.streams.audio[0]
    except av.FFmpegError as error:
        raise MediaError(error.strerror) from None


def packed_seconds(path: Path) -> float:
    """Return about how long a file's packets last. That is far quicker than decoding them."""
    with _stream(path) as (media, stream):
        return float(sum(each.duration or 0 for each in media.demux(stream)) * stream.time_base)


def decoded(path: Path) -> Iterator[tuple[Floats, int]]:
    """Yield blocks of (samples, channels) with a full scale of 1, each with their rate."""
    import av

    with _stream(path) as (media, stream):
        as_floats, shape, bad, parts = av.AudioResampler("fltp"), None, 0, list[Any]()
        for packet in media.demux(stream):
            try:
                frames = packet.decode()
            except av.InvalidDataError:
                if (bad := bad + 1) > _MOST_BAD or stream.codec_context.name[:3] != "mp3":
                    raise
                continue
            for frame in frames:
                own = frame.sample_rate, frame.layout.nb_channels
                late = (frame.time or 0) - (media.start_time or 0) / av.time_base
                if shape is None and media.streams.video and _LATE[0] < late < _LATE[1]:
                    parts.append(np.zeros((own[1], round(late * own[0])), np.float32))
                if (shape := shape or own) != own:
                    raise MediaError(
                        "its sample rate or its channels change part of the way through"
                    )
                parts += (each.to_ndarray() for each in as_floats.resample(frame))
                if len(parts) * frame.samples >= _BLOCK:
                    yield np.concatenate(parts, 1).T, shape[0]
                    parts = []
        if shape and parts:
            yield np.concatenate(parts, 1).T, shape[0]
