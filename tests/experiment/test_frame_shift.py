"""The time between frames, from what a data directory states and what its durations show."""

import logging

import pytest

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.recordings import Recordings

AT_22050 = 220 / 22050


@pytest.mark.parametrize(
    ("true", "frames", "files", "given", "wanted", "warns"),
    [
        (0.01, 300, {}, None, 0.01, False),
        (0.015, 300, {"frame_shift": "0.015\r\n"}, None, 0.015, False),
        (0.015, 300, {}, None, 0.015, True),
        (0.02, 150, {"frame_shift": "0.01"}, None, 0.02, True),
        (0.02, 150, {}, 0.01, 0.01, True),
        (0.02, 150, {"frame_shift": "0.01"}, 0.02, 0.02, False),
        (AT_22050, 30000, {"frame_shift": "0.01"}, None, AT_22050, True),
        (
            AT_22050,
            200,
            {"frame_shift": "0.01", "conf/mfcc.conf": "--sample-frequency=22050"},
            None,
            AT_22050,
            True,
        ),
        (
            AT_22050,
            200,
            {"model/conf/mfcc.conf": "--sample-frequency=22050 --num-ceps=9"},
            None,
            AT_22050,
            False,
        ),
        (0.01, 300, {"model/conf/mfcc.conf": "--frame-shift=15"}, None, 0.01, True),
        (None, 300, {"conf/plp.conf": "--frame-shift=15 --lpc-order=9"}, None, 0.015, False),
    ],
)
def test_the_shift_is_the_true_one_and_a_disagreement_is_named(
    tmp_path, caplog, true, frames, files, given, wanted, warns
):
    files = {"utt2spk": "a a", "utt2num_frames": f"a {frames}", **files}
    if true:
        files["utt2dur"] = f"a {(frames - 1) * true + 0.027:.3f}"
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, "utf-16")
    with caplog.at_level(logging.WARNING):
        step = Recordings(DataDir(tmp_path), given, tmp_path / "model").frame_times.step
    assert step == pytest.approx(wanted, 1e-9) and ("frame shift" in caplog.text) == warns
