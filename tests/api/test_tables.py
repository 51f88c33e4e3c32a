from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kaldi_bayes as kb
from kaldi_bayes import io
from tests.conftest import rewrite
from tests.io.helpers import assert_same
from tests.small_recipe import read

NBEST = "ali", "words", "lm_cost", "ac_cost"


@pytest.mark.parametrize(
    ("transform_dir", "file"),
    [(None, "feats_lda.ark"), ("exp/tri3/decode_test", "feats_fmllr.ark")],
)
def test_features_are_kaldis(toy, golden, transform_dir, file):
    features = kb.read_features("data/test", "exp/tri3", transform_dir=transform_dir)
    for utt, wanted in read(golden / file, io.MATRIX).items():
        np.testing.assert_allclose(features[utt], wanted, atol=1e-4)
    assert (len(features), next(iter(features))) == (144, "te00-00")
    assert features.utt2spk["te01-00"] == "te01"
    assert features.get("nobody") is None
    assert "144 utterances, 40 dimensions" in repr(features)


def test_features_are_read_only_when_asked_for(toy):
    Path("mfcc/raw_mfcc_test.2.ark").unlink()
    features = kb.read_features("data/test", "exp/tri2")
    first, *_, last = features
    assert last in features
    assert features[first].shape[1] == 40
    with pytest.raises(kb.InputError, match=last):
        features[last]


def test_a_directory_a_path_and_an_rspecifier_give_the_same(toy):
    whole = dict(kb.read_alignments("exp/tri2"))
    assert len(whole) == 360
    assert_same(dict(kb.read_alignments("ark,s:gunzip -c exp/tri2/ali.?.gz |")), whole)
    halves = "exp/tri2/ali.1.gz", Path("exp/tri2/ali.2.gz")
    assert_same({k: v for half in halves for k, v in kb.read_alignments(half)}, whole)


def test_a_missing_source_or_job_is_an_error_at_the_call(toy):
    Path("exp/tri2/decode_test/lat.2.gz").unlink()
    for source, cause in ("exp/tri2/decode_test", "lat.2.gz: no such"), ("exp/x", "exp/x: no such"):
        with pytest.raises(kb.InputError, match=cause):
            kb.read_lattices(source)


def test_best_words_and_lists_are_kaldis(golden):
    best = read(golden / "best_words.txt", io.INT_VECTOR)
    lists = dict(kb.read_nbest(*(golden / f"nbest_{name}.ark" for name in NBEST)))
    assert list(lists) == list(best)
    for utt, lattice in kb.read_lattices(golden / "lat.ark"):
        assert lattice.best_words(0.1).tolist() == best[utt].tolist()
        ours, theirs = lattice.nbest(12, 0.1), lists[utt]
        assert len(ours) == len(theirs) == 12
        assert [*map(list, ours.words)] == [*map(list, theirs.words)]
        np.testing.assert_array_equal(ours.alignments, theirs.alignments)
        np.testing.assert_allclose(ours.graph_costs, theirs.graph_costs, rtol=1e-5)
        np.testing.assert_allclose(ours.acoustic_costs, theirs.acoustic_costs, rtol=1e-5)
        assert f"{ours.alignments.shape[1]} frames, best [" in repr(lattice)
        assert f"first {best[utt].tolist()}" in repr(theirs)


def test_lists_from_different_runs_are_refused(golden, tmp_path):
    names = [golden / f"nbest_{name}.txt" for name in NBEST]
    (cut := tmp_path / "words").write_text(names[1].read_text().split("\n", 1)[1])
    with pytest.raises(kb.InputError, match="words has the key te00-00-2 where"):
        list(kb.read_nbest(names[0], cut, *names[2:]))


def test_a_models_arrays_give_kaldis_likelihoods_pdfs_and_phones(toy, golden):
    model = kb.read_model("exp/tri2")
    frame = kb.read_features("data/test", "exp/tri2")["te00-00"][7]
    terms = np.log(2 * np.pi * model.variances) + (frame - model.means) ** 2 / model.variances
    loglikes = np.logaddexp.reduceat(np.log(model.weights) - terms.sum(1) / 2, model.offsets[:-1])
    wanted = read(golden / "loglikes_tri2.ark", io.MATRIX)["te00-00"][7]
    np.testing.assert_allclose(loglikes, wanted, rtol=1e-4)
    utt, alignment = next(kb.read_alignments(golden / "train_ali.txt"))
    assert_same(
        model.pdfs[alignment].tolist(), read(golden / "train_pdfs.txt", io.INT_VECTOR)[utt].tolist()
    )
    runs = (golden / "train_phones.txt").read_text().splitlines()[0].replace(";", "").split()
    phones, lengths = np.array(runs[1:], int).reshape(-1, 2).T
    np.testing.assert_array_equal(model.phones[alignment], np.repeat(phones, lengths))
    np.testing.assert_array_equal(kb.read_model("cat exp/tri2/final.mdl |").means, model.means)
    with pytest.raises(ValueError, match="read-only"):
        model.means[0] = 0


@pytest.mark.parametrize("target", ["ark,t:out.txt", "out.ark", Path("lat.1.gz"), "a b/decode.si"])
def test_lattices_come_back_as_they_were_written(toy, golden, target):
    lattices = dict(kb.read_lattices(golden / "lat.ark"))
    kb.write_lattices(target, lattices)
    assert_same(dict(kb.read_lattices(target)), lattices)


def test_a_decode_directory_is_sorted_and_loses_its_scores_only_with_its_lattices(toy, golden):
    lattices = list(kb.read_lattices(golden / "lat.ark"))
    kb.write_lattices("out", lattices[::-1])
    rewrite("out/wer_10_0.0", "%WER 1.00")
    with pytest.raises(kb.InputError, match=r"The value of x must be a kaldi_bayes\.Lattice"):
        kb.write_lattices("out", [lattices[0], ("x", None)])
    assert [key for key, _ in kb.read_lattices("out")] == [key for key, _ in lattices]
    assert Path("out/wer_10_0.0").exists()
    kb.write_lattices("out", lattices[:1])
    assert sorted(path.name for path in Path("out").iterdir()) == ["lat.1.gz", "num_jobs"]
    with pytest.raises(kb.InputError, match=r"lat\.2\.gz belongs to another decode"):
        kb.write_lattices("exp/tri2/decode_test", lattices)


@pytest.mark.parametrize(
    ("field", "change", "cause"),
    [
        ("dst", lambda x: x + 10**6, "dst must lie from -1 to"),
        ("src", lambda x: x[::-1], "src must be sorted"),
        ("word", lambda x: x / 2, "word must be .* integers"),
        ("acoustic_cost", lambda x: x[1:], "acoustic_cost must be"),
        ("tids", lambda x: np.append(x, 1), "offsets must rise"),
        ("start", lambda x: 10**6, "start must lie"),
    ],
)
def test_a_changed_lattice_is_checked(golden, field, change, cause):
    _, lattice = next(kb.read_lattices(golden / "lat.ark"))
    with pytest.raises(kb.InputError, match=cause):
        replace(lattice, **{field: change(getattr(lattice, field))})


def test_an_empty_lattice_prints_and_has_no_best_words():
    empty = kb.Lattice(0, -1, [], [], [], [], [], [0], [])
    assert repr(empty) == "<Lattice: 0 states, 0 arcs; the lattice is empty>"
    with pytest.raises(kb.UtteranceError, match="empty"):
        empty.best_words()
