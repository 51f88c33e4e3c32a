"""Features from audio, beside Kaldi's programs; channels; and TextGrids."""

import subprocess
from itertools import pairwise

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes import UtteranceError, io
from kaldi_bayes.io import audio_features
from kaldi_bayes.io.audio import choose_mix, resampled
from kaldi_bayes.io.audio_features import FeatureExtractor, Mfcc, Pitch
from kaldi_bayes.io.textgrids import format_textgrid, parse_textgrid
from tests.conftest import TOY, need_kaldi

SAMPLES = soundfile.read(TOY / "corpus/first/number.flac", dtype="float32")[0]


@pytest.mark.parametrize(
    "options",
    [
        {"sample_frequency": 8000.0, "use_energy": False},
        {"sample_frequency": 22050.0, "snip_edges": False, "high_freq": -400.0, "num_ceps": 9},
        {
            "sample_frequency": 8000.0,
            "frame_shift": 15.0,
            "htk_compat": True,
            "window_type": "hamming",
        },
    ],
)
def test_the_features_are_kaldis(tmp_path, options):
    need_kaldi("compute-mfcc-feats", "compute-and-process-kaldi-pitch-feats")
    soundfile.write(tmp_path / "a.wav", SAMPLES, int(options["sample_frequency"]))
    samples = soundfile.read(tmp_path / "a.wav", dtype="float32")[0]
    framing = {name: value for name, value in options.items() if hasattr(Pitch, name)}

    def kaldis(program, **own):
        flags = [f"--{name}={str(value).lower()}" for name, value in own.items()]
        command = program, *flags, f"scp:echo a {tmp_path}/a.wav|", f"ark:{tmp_path}/out"
        subprocess.run(command, check=True, capture_output=True)
        return dict(io.read_table(f"ark:{tmp_path}/out", io.MATRIX))["a"]

    ours, _ = FeatureExtractor(Mfcc(dither=0.0, **options), Pitch(**framing)).extract([samples])
    np.testing.assert_allclose(
        ours[:, :-3], kaldis("compute-mfcc-feats", dither=0, **options), atol=0.01
    )
    pitch = kaldis("compute-and-process-kaldi-pitch-feats", delta_pitch_noise_stddev=0, **framing)
    assert len(ours) - len(pitch) in (0, 1)
    np.testing.assert_allclose(ours[: len(pitch), -3:], pitch, atol=0.02)


@pytest.mark.parametrize("snip_edges", [True, False])
def test_features_do_not_depend_on_how_the_samples_are_cut(monkeypatch, snip_edges):
    samples = SAMPLES.copy()
    samples[8000:12000] = 0
    extractor = FeatureExtractor(Mfcc(8000.0, snip_edges=snip_edges, dither=0.0))
    whole, blank = extractor.extract([samples])
    assert np.flatnonzero(blank)[[0, -1]] == pytest.approx([100, 148], abs=1)
    monkeypatch.setattr(audio_features, "_CHUNK", 70)
    monkeypatch.setattr(audio_features, "_MARGIN", 5)
    parts, also = extractor.extract(np.array_split(samples, 37))
    assert np.array_equal(parts, whole) and np.array_equal(also, blank)


def test_resampling_keeps_a_click_in_its_place():
    click = np.zeros(44100, np.float32)
    click[22050] = 1
    result = np.concatenate([*resampled(np.array_split(click, 7), 44100, 16000)])
    assert (len(result), result.argmax()) == (16000, 8000)


def test_channels_are_mixed_unless_they_cancel_or_one_is_the_speakers_own():
    def mix(own, others=(0, 0)):
        return choose_mix(2, *([np.outer(SAMPLES, each)] for each in (own, others))).tolist()

    assert mix([1, 0.7]) == mix([1, 0.7], [1, 0.7]) == mix([0, 1]) == [0.5, 0.5]
    assert mix([0.9, -1]) == mix([0.6, 0.5], [1, 0.1]) == [0, 1]


LABELS = st.text('a "!=[1]\né', min_size=1, max_size=6)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(LABELS, st.lists(st.tuples(st.floats(0, 0.4), st.floats(0, 0.4), LABELS), max_size=5))
def test_a_textgrid_tiles_its_duration_and_reads_back_unless_it_is_cut(name, steps):
    intervals, now = [], 0.0
    for gap, length, label in steps:
        intervals.append((now + gap, now := now + gap + length, label))
    text = format_textgrid({name: intervals}, 1.5, {"points": [(0.2, name)]}).decode()
    ((found, read),) = parse_textgrid(text)
    assert found == name and "e-0" not in text and (read[0][0], read[-1][1]) == (0, 1.5)
    assert all(a[0] < a[1] == b[0] for a, b in pairwise(read))
    sure = [label for start, end, label in intervals if min(end, 1.5) - start > 1e-3]
    assert set(sure) <= {label for *_, label in read}
    with pytest.raises(UtteranceError, match="cut short"):
        parse_textgrid(text[: text.rindex("number =")])
