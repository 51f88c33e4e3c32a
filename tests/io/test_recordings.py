"""Audio is read whole and once, whatever its format, and whatever its header claims."""

import struct
from io import BytesIO

import av
import numpy as np
import pytest
import soundfile
import soxr

from kaldi_bayes import UtteranceError
from kaldi_bayes.io import audio
from kaldi_bayes.io.audio import AudioFile, copies
from tests.conftest import TOY

RATE = 16000
SPEECH = soxr.resample(soundfile.read(TOY / "corpus/first/code.flac", dtype="f4")[0], 8000, RATE)
SECONDS = len(SPEECH) / RATE


def encoded(form, samples=SPEECH, rate=RATE):
    soundfile.write(file := BytesIO(), samples, rate, format=form)
    return file.getvalue()


def stored(tmp_path, content):
    (path := tmp_path / "sound").write_bytes(content)
    return AudioFile.at(path)


def read(file, *span):
    return np.concatenate([*file.blocks(span or (0, file.duration))])[:, 0]


def lag(samples, wanted):
    return np.correlate(samples, wanted[8000:16000]).argmax() - 8000


def with_size(size):
    content = encoded("WAV")
    return content[:40] + struct.pack("<I", size) + content[44:]


def without_length():
    content = bytearray(encoded("FLAC"))
    content[22:26] = bytes(4)
    return content


@pytest.mark.parametrize(
    "content",
    [
        *map(with_size, (0, 3000, 0x7FFFF000, 0xFFFFFFFF)),
        without_length(),
        encoded("WAV") + b"LIST" + struct.pack("<I", 9000) + bytes(9000),
    ],
    ids=range(6),
)
def test_a_length_that_is_missing_or_false_loses_and_adds_nothing(tmp_path, content):
    file = stored(tmp_path, content)
    assert file.duration == pytest.approx(SECONDS) and not file.fault
    assert read(file) == pytest.approx(SPEECH, abs=1e-4)


def test_mp3s_that_were_joined_are_read_to_the_end(tmp_path):
    file = stored(tmp_path, encoded("MP3") + b"ID3\3\0\0\0\0\0\x10" + bytes(16) + encoded("MP3"))
    assert file.duration == pytest.approx(2 * SECONDS, abs=0.3) and not file.fault
    assert lag(read(file)[: len(SPEECH)], SPEECH) == 0


@pytest.mark.parametrize("form", ["WAV", "AIFF", "MP3"])
def test_a_file_that_is_cut_short_says_so(tmp_path, form):
    content = encoded(form)
    file = stored(tmp_path, content[: len(content) // 2])
    assert f"its header says {SECONDS:.2f} s" in file.fault and file.duration < 0.7 * SECONDS


@pytest.mark.parametrize("rate", [1, 500, 2_000_000])
def test_an_absurd_rate_is_refused(tmp_path, rate):
    with pytest.raises(UtteranceError, match=f"sample rate of {rate} Hz"):
        stored(tmp_path, encoded("WAV", rate=rate))


@pytest.mark.parametrize(("name", "late"), [("a.m4a", None), ("a.mp4", 0), ("a.mkv", 1)])
def test_m4a_and_the_sound_of_a_video_are_read_on_time(tmp_path, name, late):
    with av.open(str(tmp_path / name), "w") as media:
        sound = media.add_stream("flac" if late else "aac", RATE, layout="mono")
        if late is not None:
            pictures = media.add_stream("mpeg4", 5, width=16, height=16)
            media.mux(pictures.encode(av.VideoFrame(16, 16, "yuv420p")) + pictures.encode())
        frame = av.AudioFrame.from_ndarray(SPEECH[None], "fltp", "mono")
        frame.sample_rate, frame.pts = RATE, RATE * (late or 0)
        media.mux(sound.encode(frame) + sound.encode())
    file = AudioFile.at(tmp_path / name)
    assert abs(lag(read(file), SPEECH) - RATE * (late or 0)) <= 16


def test_a_playlist_leads_to_no_other_file(tmp_path):
    (tmp_path / "other.wav").write_bytes(encoded("WAV"))
    with pytest.raises(UtteranceError, match="as audio"):
        stored(tmp_path, b"ffconcat version 1.0\nfile other.wav\n")


def test_an_mp3_is_decoded_once_for_all_its_turns(tmp_path, monkeypatch):
    file, saved, save = stored(tmp_path, encoded("MP3")), [], AudioFile._save
    monkeypatch.setattr(AudioFile, "_save", lambda *a: saved.append(a[1]) or save(*a))
    with copies():
        turns = [read(file, start, start + 0.5) for start in (1.5, 0.0, 1.0)]
    assert np.array_equal(turns[2], read(file)[16000:24000])
    assert len(saved) == 1 and not saved[0].exists()


def test_spans_without_others_are_those_of_a_plain_count():
    rng = np.random.default_rng(0)
    for _ in range(50):
        spans, others = (np.sort(rng.integers(0, 40, (n, 2))).tolist() for n in (1, 6))
        left = audio._without(spans, list(map(tuple, others)))
        covered = [{t for a, b in each for t in range(a, b)} for each in (left, spans, others)]
        assert covered[0] == covered[1] - covered[2]
