import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.io import FLOAT, POSTERIOR, VECTOR, read_archive, read_text_table
from tests.conftest import rewrite
from tests.evaluation.lattices import best_of_each_slot
from tests.evaluation.sctk import sctk
from tests.small_recipe import shell

DIRECTORIES = ("data/test", "data/lang", "exp/tri2/decode_test")
WEIGHTS = ("--lmwt=10", "--word-ins-penalty=0")


@pytest.fixture
def decode(toy, cli):
    def run(*options, status=0):
        return cli("decode-mbr", *WEIGHTS, *options, *DIRECTORIES, "mbr", status=status)

    return run


def ctm():
    return [line.split() for line in Path("mbr/ctm").read_text().splitlines()]


def add_segments():
    """Lay the utterances on two channels of a file, 20 s apart and last first. Return an STM."""
    text = read_text_table("data/test/text")
    places = {key: ("AB"[i % 2], 20 * (len(text) - i)) for i, key in enumerate(text)}
    seconds = {key: (n + 2) / 100 for key, n in DataDir("data/test").known_lengths.items()}
    lines = (f"{key} reco{side} {at} {at + seconds[key]}\n" for key, (side, at) in places.items())
    rewrite("data/test/segments", "".join(lines))
    rewrite("data/test/reco2file_and_channel", "recoA call A\nrecoB call B\n")
    return "".join(
        f"call {side} someone {start} {start + 19} {' '.join(text[key])}\n"
        for key, (side, start) in sorted(places.items(), key=lambda item: item[1])
    )


def test_the_files_agree_with_kaldi_and_with_each_other(decode, golden):
    outcome = decode("--n=3")
    ids, words = read_text_table("data/lang/words.txt"), read_text_table("mbr/hyp.txt")
    risks = dict(read_archive(Path("mbr/risk.txt"), FLOAT))
    for key, (risk,) in read_text_table(golden / "mbr_risk.txt").items():
        assert [ids[w][0] for w in words[key]] == read_text_table(golden / "mbr_words.txt")[key]
        assert risks[key] == pytest.approx(float(risk), abs=1e-3)
    posteriors = dict(read_archive(Path("mbr/posteriors.txt"), VECTOR))
    ranked = [f"{key}-{i + 1}" for key, values in posteriors.items() for i in range(len(values))]
    assert list(read_text_table("mbr/nbest.txt")) == ranked
    assert all(0 < values.sum() < 1.0001 and len(values) <= 3 for values in posteriors.values())
    assert [(row[0], row[4]) for row in ctm()] == [(k, w) for k in words for w in words[k]]
    for a, b in pairwise(ctm()):
        assert a[0] != b[0] or float(a[2]) < float(a[2]) + float(a[3]) <= float(b[2]) + 1e-6
    assert Path("mbr/wer").read_text().splitlines()[0] in outcome.out.splitlines()[1]


def test_lattice_mbr_decode_agrees_on_what_rescore_writes(toy, cli):
    cli("train-prior", "--nj=1", "--rank=2", "data/train", "data/lang", "exp/tri2", "exp/new")
    cli("rescore", "--nj=1", "data/lang", "data/test", DIRECTORIES[2], "exp/new/decode")
    arguments = *WEIGHTS, *DIRECTORIES[:2], "exp/new/decode", "mbr"
    assert float(re.search(r"NCE is (\S+)\. ", cli("decode-mbr", *arguments).err)[1]) > 0.1
    shell(
        "gunzip -c exp/new/decode/lat.1.gz | "
        "lattice-mbr-decode --acoustic-scale=0.1 ark:- ark,t:words ark:risks ark:slots",
        "lattice-mbr-decode",
    )
    cli("decode-mbr", "--confidence-slope=1", "--confidence-offset=0", *arguments)
    ids, theirs = read_text_table("data/lang/words.txt"), read_text_table("words")
    ours = {
        key: [ids[w][0] for w in words] for key, words in read_text_table("mbr/hyp.txt").items()
    }
    same = {key for key in theirs if ours[key] == theirs[key]}
    assert len(same) >= 140  # Of 144: rounding breaks Kaldi's ties between alignments.
    risks = dict(read_archive(Path("mbr/risk.txt"), FLOAT))
    for key, risk in read_archive(Path("risks"), FLOAT):
        assert risks[key] == pytest.approx(risk, abs=1e-3 if key in same else 0.5)
    slots = (each for key, each in read_archive(Path("slots"), POSTERIOR) if key in same)
    confidences = [float(row[5]) for row in ctm() if row[0] in same]
    errors = np.abs(np.concatenate([best_of_each_slot(each) for each in slots]) - confidences)
    assert np.percentile(errors, 99) < 0.002


def test_sclite_finds_the_same_wer_and_nce_in_the_ctm_of_a_segmented_set(decode):
    Path("stm").write_text(add_segments())
    outcome = decode()
    summary = sctk("sclite", "-r", "stm", "stm", "-h", "mbr/ctm", "ctm", "-o", "sum", "stdout")
    *_, wer, _, nce = map(float, re.findall(r"-?[\d.]+", re.search("Sum/Avg.*", summary)[0]))
    assert wer == pytest.approx(float(re.search(r"MBR: +%WER (\S+)", outcome.out)[1]), abs=0.15)
    assert nce == pytest.approx(float(re.search(r"NCE is (\S+)\. ", outcome.err)[1]), abs=0.003)


def test_the_advised_calibration_gives_the_promised_nce(decode):
    before, after, *options = re.search(
        r"is (\S+)\. It would be (\S+) with (\S+) (\S+)", decode().err
    ).groups()
    assert float(after) > float(before)
    assert f"NCE is {after}." in decode(*options).err


def test_the_lexicon_gives_the_times_that_word_boundaries_do(decode):
    decode()
    expected = ctm()
    Path("data/lang/phones/word_boundary.int").unlink()
    decode("--nj=2")
    assert ctm() == expected


def test_times_follow_the_data_directorys_frame_shift(decode):
    decode()
    expected = [3 * float(row[2]) for row in ctm()]
    rewrite("data/test/frame_shift", "0.03\n")
    decode()
    assert [float(row[2]) for row in ctm()] == pytest.approx(expected)


def test_the_weights_default_to_the_directorys_best(toy, cli):
    assert "Best path: %WER 15.83" in cli("decode-mbr", "--skip-ctm", *DIRECTORIES, "mbr").out
    cli("score", "--min-lmwt=3", "--max-lmwt=3", "--word-ins-penalty=-2", *DIRECTORIES)
    outcome = cli("decode-mbr", "--skip-ctm", *DIRECTORIES, "mbr")
    assert "LM weight 3 and insertion penalty -2." in outcome.err


def test_without_text_or_a_model_there_are_transcripts_and_no_stale_files(decode, cli):
    decode()
    for name in ("data/test/text", "exp/tri2/final.mdl"):
        Path(name).unlink()
    assert "final.mdl: no such file" in decode(status=1).err
    assert "--lmwt is 12" in cli("decode-mbr", "--skip-ctm", *DIRECTORIES, "mbr").err
    assert len(read_text_table("mbr/hyp.txt")) == 144
    assert not Path("mbr/wer").exists() and not Path("mbr/ctm").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("data/test/segments", "te00-00 r 0 1\n", "segments has no entry for te00-01"),
        ("data/test/segments", "te00-00 r x 1\n", "key te00-00: expected a time"),
        ("data/test/reco2file_and_channel", "r file\n", "key r: expected a file and a channel"),
        ("data/lang/phones/word_boundary.int", "1 middle\n", "word_boundary.int, key 1"),
        ("data/lang/phones/word_boundary.int", "1 nonword\n", "All 144 lattices failed"),
    ],
)
def test_bad_input_is_named_and_leaves_no_transcripts(decode, name, content, message):
    rewrite(name, content)
    assert message in decode(status=1).err
    assert not Path("mbr/hyp.txt").exists()
