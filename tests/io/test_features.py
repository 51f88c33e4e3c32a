"""Data directories and the feature pipeline."""

from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io as kio
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.io import MATRIX, FeaturePipeline
from tests.conftest import rewrite
from tests.io.helpers import assert_same, load

pytestmark = pytest.mark.usefixtures("toy")
STATS = np.array([[2.0, 4, 2], [10, 26, 0]])  # Means 1 and 2, deviations 2 and 3.
NO_DELTAS = "--delta-order=0"


def pipeline(**files):
    Path("system").mkdir(exist_ok=True)
    for name, text in files.items():
        Path("system", name).write_text(text)
    return FeaturePipeline.from_dir("system")


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("cmn", {"delta_opts": NO_DELTAS}),
        ("cmvn", {"delta_opts": NO_DELTAS, "cmvn_opts": "--norm-vars=true"}),
        ("deltas", {}),
    ],
)
def test_cmvn_and_deltas_match_kaldi(golden, name, files):
    expected, data = load(golden / f"feats_{name}.ark", MATRIX), DataDir("data/test")
    ours = {utt: data.features(utt, pipeline(**files)) for utt in expected}
    assert_same(ours, expected, atol=5e-5)
    assert ours["te00-00"].dtype == np.float32


def test_lda_and_fmllr_match_kaldi(golden):
    expected, data = load(golden / "feats_lda.ark", MATRIX), DataDir("data/test")
    ours = {utt: data.features(utt, FeaturePipeline.from_dir("exp/tri2")) for utt in expected}
    assert_same(ours, expected, atol=5e-5)
    matrix = load("exp/tri3/decode_test/trans.1", MATRIX)["te00"]
    adapted = {utt: kio.apply_transform(feats, matrix) for utt, feats in ours.items()}
    assert_same(adapted, load(golden / "feats_fmllr.ark", MATRIX), atol=5e-5)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--norm-means=false", [5, 8]),
        ("--norm_vars", [2, 2]),
        ("--norm-vars=true --skip-dims=0", [5, 2]),
        ("--norm-vars=true --reverse=true", [11, 26]),
    ],
)
def test_each_cmvn_option_has_its_effect(options, expected):
    steps = pipeline(cmvn_opts=options, delta_opts=NO_DELTAS)
    assert steps.apply(np.float32([[5, 8]]), STATS).tolist() == [expected]


def test_an_affine_final_mat_adds_its_last_column():
    files = {"final.mat": "[ 1 0 0 1 100 ]", "splice_opts": "--left-context=1 --right-context=0"}
    assert pipeline(**files).apply(np.float32([[2, 4], [4, 6]]), STATS).tolist() == [[103], [105]]


def test_one_constant_frame_gives_zeros():
    stats = np.array([[3.0, 1], [9, 0]])
    feats = pipeline(cmvn_opts="--norm-vars=true").apply(np.float32([[3]]), stats)
    assert feats.tolist() == [[0, 0, 0]]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"online_cmvn": ""}, "online CMVN"),
        ({"cmvn_opts": "--cmn-window=3"}, "cmvn_opts: --cmn-window=3 is not supported"),
        ({"cmvn_opts": "--norm-vars=maybe"}, "invalid value"),
        ({"cmvn_opts": "--norm-vars=true --norm-means=false"}, "needs --norm-means"),
        ({"delta_opts": "--delta-window=0"}, "out of range"),
        ({"final.mat": "[ 1 2 ]"}, "final.mat has 2 columns"),
    ],
)
def test_a_set_up_that_cannot_be_followed_is_refused(files, cause):
    with pytest.raises(InputError, match=cause) as caught:
        pipeline(**files).apply(np.ones((3, 2)), STATS)
    assert not isinstance(caught.value, UtteranceError)


def test_a_missing_empty_or_non_finite_utterance_spoils_only_itself():
    rewrite("data/test/feats.scp", "")
    with kio.TableWriter("ark,scp:feats.ark,data/test/feats.scp", MATRIX) as writer:
        for index, raw in enumerate([np.ones((0, 13)), np.full((2, 13), np.nan), np.ones((1, 13))]):
            writer.write(f"te00-0{index}", raw)
    data, steps = DataDir("data/test"), FeaturePipeline.from_dir("exp/tri2")
    for utt in ("te00-00", "te00-01", "te00-03", "stranger"):
        with pytest.raises(UtteranceError, match=utt):
            data.features(utt, steps)
    assert data.features("te00-02", steps).shape == (1, 40)


def test_stale_paths_stop_everything_and_say_what_to_do(toy, monkeypatch):
    monkeypatch.chdir("exp")
    with pytest.raises(InputError, match=r"feats\.scp, key te00-00: mfcc.*Run from") as caught:
        DataDir(toy / "data/test").raw_features("te00-00")
    assert not isinstance(caught.value, UtteranceError)


def test_segment_times_order_a_speakers_utterances():
    Path("d").mkdir()
    rewrite("d/utt2spk", "a s\nb s\nc s\n")
    assert (DataDir("d").spk2utt, DataDir("d").text) == ({"s": ["a", "b", "c"]}, None)
    rewrite("d/spk2utt", "s b a c\n")
    assert DataDir("d").spk2utt == {"s": ["b", "a", "c"]}
    rewrite("d/segments", "a r 10.0 11\nb r 100 101\nc r 9.5 10\n")
    assert DataDir("d").spk2utt == {"s": ["c", "a", "b"]}
    rewrite("d/spk2utt", "s b a\n")
    with pytest.raises(InputError, match="key s: this disagrees with utt2spk"):
        _ = DataDir("d").spk2utt
