"""CTM files and TextGrids."""

import os
import shutil
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes import io
from kaldi_bayes.stages.aligning.align.times import file_name
from tests.conftest import rewrite
from tests.small_recipe import shell
from tests.stages.aligning.align.running import OUT, align, change, fit_rows, lines_of


def ctm(name):
    return [line.split(" ") for line in io.to_str(Path(name).read_bytes()).split("\n") if line]


def spans(rows):
    return [(round(float(row[2]), 3), round(float(row[2]) + float(row[3]), 3)) for row in rows]


def tiers(name):
    textgrid = pytest.importorskip("praatio.textgrid").openTextgrid(OUT / "textgrids" / name, False)
    return {
        tier.name: [tuple(each) for each in tier.entries] for tier in textgrid.tiers
    }, textgrid.maxTimestamp


@pytest.mark.parametrize("boundaries", [True, False])
def test_the_times_are_those_that_kaldi_finds_in_the_alignments(recipe, cli, boundaries):
    shutil.copy("data/lang/phones/word_boundary.int", ".")
    if not boundaries:
        Path("data/lang/phones/word_boundary.int").unlink()
    align(cli, "--times=ctm")
    ids = {word: index for index, word in io.read_symbols("data/lang/words.txt").items()}
    text = lines_of("data/small/text")
    change("text.int", {utt: [str(ids[word]) for word in words] for utt, words in text.items()})
    ali, model = f"'ark:gunzip -c {OUT}/ali.1.gz|'", OUT / "final.mdl"
    shell(
        f"linear-to-nbest {ali} ark:text.int '' '' ark:- | "
        f"lattice-align-words word_boundary.int {model} ark:- ark:- | nbest-to-ctm ark:- words; "
        f"ali-to-phones --ctm-output {model} {ali} phones"
    )
    phones = io.read_symbols("data/lang/phones.txt")
    names = {
        "words": {index: word for word, index in ids.items()},
        "phones": {i: name.split("_")[0] for i, name in phones.items()},
    }
    for level in names:
        ours, theirs = ctm(OUT / f"{level}.ctm"), ctm(level)
        assert spans(ours) == spans(theirs)
        assert [(*row[:2], *row[4:]) for row in ours] == [
            (*row[:2], names[level][int(row[4])]) for row in theirs
        ]


def test_segments_place_the_words_and_overlaps_get_tiers_of_their_own(recipe, cli):
    pytest.importorskip("praatio")
    align(cli, "--times=both")
    plain = {
        utt: spans(row for row in ctm(OUT / "words.ctm") if row[0] == utt) for utt in fit_rows()
    }
    assert list(tiers("te00-00.TextGrid")[0]) == ["words", "phones"]
    seconds = {utt: float(row["seconds"]) for utt, row in fit_rows().items()}
    starts = {utt: 100.125 - 10 * int(utt[-1]) for utt in plain}
    starts["te02-05"] = starts["te02-04"] + 0.5
    starts["te02-01"] = starts["te02-00"] - seconds["te02-01"] + 0.004  # Only half a frame over.
    seconds["te02-01"] -= 0.004
    recordings = {utt: "solo" if utt >= "te02" else "talk" for utt in plain}
    rows = {u: [recordings[u], f"{t:.3f}", f"{t + seconds[u]:.3f}"] for u, t in starts.items()}
    change("data/small/segments", rows)
    rewrite("data/small/reco2file_and_channel", "solo tape B\ntalk tape A\n")
    rewrite("data/small/reco2dur", "talk 200.5\n")
    align(cli, "--times=both", "--stage=4")

    text, words = lines_of("data/small/text"), ctm(OUT / "words.ctm")
    assert [row[:2] for row in words] == sorted(row[:2] for row in words)
    wanted = {
        utt: [
            (round(a + starts[utt], 3), round(b + starts[utt], 3), word)
            for (a, b), word in zip(plain[utt], text[utt], strict=True)
        ]
        for utt in plain
    }
    on_a = [row for row in words if row[:2] == ["tape", "A"]]
    assert [a for a, _ in spans(on_a)] == sorted(
        a for u in plain if u < "te02" for a, *_ in wanted[u]
    )
    assert sorted(os.listdir(OUT / "textgrids")) == ["solo.TextGrid", "talk.TextGrid"]
    talk, duration = tiers("talk.TextGrid")
    assert list(talk) == ["te00 - words", "te00 - phones", "te01 - words", "te01 - phones"]
    assert talk["te01 - words"] == sorted(x for utt in plain if "te01" in utt for x in wanted[utt])
    assert duration == 200.5
    solo, _ = tiers("solo.TextGrid")
    assert list(solo) == ["words", "phones", "words 2", "phones 2"]
    assert solo["words 2"] == wanted["te02-05"]


def test_words_and_keys_stay_text(recipe, cli):
    pytest.importorskip("praatio")
    words, key = ['say"so"', "naïve", "007"], '../"a"/é'
    text = lines_of("data/small/text")
    for name in ("text", "utt2spk", "feats.scp"):
        rows = lines_of(f"data/small/{name}")
        change(f"data/small/{name}", {"te00-00": None, key: rows["te00-00"]})
    Path("data/small/spk2utt").unlink()
    change("data/small/text", {key: words + text["te00-00"][3:], "te00-01": ["caf\udce9", "\xa0x"]})
    align(cli, "--times=both")
    assert [row[4] for row in ctm(OUT / "words.ctm") if row[0] == key][:3] == words
    assert [label for *_, label in tiers('%2E.%2F"a"%2Fé.TextGrid')[0]["words"]][:3] == words
    written = (OUT / "textgrids/te00-01.TextGrid").read_bytes()
    assert b'"caf\xc3\xa9"' in written and b'"\xc2\xa0x"' in written
    assert fit_rows()[key]["note"] == "not in the lexicon: " + " ".join(words)
    assert len(list(Path().rglob("*.TextGrid"))) == len(os.listdir(OUT / "textgrids")) == 18


def test_times_are_refused_for_other_transcripts_or_without_praatio(recipe, cli, monkeypatch):
    align(cli, "--times=ctm")
    before = (OUT / "words.ctm").read_bytes()
    change(
        "data/small/text", {utt: words[:-1] for utt, words in lines_of("data/small/text").items()}
    )
    assert "are not those of its words" in align(cli, "--times=ctm", "--stage=4", status=1).err
    monkeypatch.setattr("kaldi_bayes.io.textgrids.find_spec", lambda name: None)
    assert "pip install praatio" in align(cli, "--times=both", status=1).err
    assert (OUT / "words.ctm").read_bytes() == before


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.binary(min_size=1, max_size=300) | st.text("./%é\\", min_size=1).map(str.encode))
def test_any_key_names_one_visible_file_that_no_other_key_does(key):
    name = file_name(io.to_str(key))
    assert Path(name).name == name and not name.startswith(".") and len(name.encode()) <= 255
    assert name != file_name(io.to_str(key + b"x"))
    if "%~" not in name:
        assert unquote(name, errors="surrogateescape") == io.to_str(key) + ".TextGrid"


def test_a_textgrid_keeps_its_tiers_and_its_audios_length_whatever_failed(recipe, cli):
    align(cli)
    seconds = {utt: float(row["seconds"]) + 0.015 for utt, row in fit_rows().items()}
    starts = {utt: 5 * int(utt[-1]) + 40 * (utt[3] == "1") for utt in seconds}
    places = {u: ["solo" if u > "te02" else "talk", t, t + seconds[u]] for u, t in starts.items()}
    length = places["te02-05"][2]
    places["te02-05"][2] += 0.3  # extract-segments cuts such a segment at the end of its audio.
    change("data/small/segments", {utt: [*map(str, place)] for utt, place in places.items()})
    soundfile.write("solo.wav", np.zeros(round(length * 8000)), 8000)
    rewrite("data/small/wav.scp", "solo solo.wav\ntalk false |\n")
    change("data/small/text", {utt: ["SEVEN"] * 40 for utt in seconds if "te01" in utt})
    err = align(cli, "--times=textgrid", "--max-failed=0.4").err
    assert "takes at least 600 frames" in err and "beam" not in err and "frame shift" not in err
    talk, duration = tiers("talk.TextGrid")
    assert [bool(talk[f"{speaker} - words"]) for speaker in ("te00", "te01")] == [True, False]
    assert duration == pytest.approx(places["te01-05"][2])
    assert tiers("solo.TextGrid")[1] == pytest.approx(length)


def test_posterior_times_come_with_scores_and_intervals_and_leave_the_alignments(recipe, cli):
    align(cli, "--times=ctm")
    plain, before = ctm(OUT / "words.ctm"), (OUT / "ali.1.gz").read_bytes()
    assert "without --boundaries" in align(cli, "--boundaries=posterior", "--stage=4", status=1).err
    align(cli, "--boundaries=posterior")
    words = ctm(OUT / "words.ctm")
    moves = np.abs(np.subtract(spans(words), spans(plain)))
    assert (OUT / "ali.1.gz").read_bytes() == before and 0.003 < moves.mean() < 0.03
    assert np.median([float(row[5]) for row in words]) > 0.8
    rows = [line.split("\t") for line in (OUT / "boundaries.tsv").read_text().splitlines()[1:]]
    assert [row[2] for row in rows if row[1] == "words"] == [row[4] for row in words]
    assert all(float(row[6]) <= float(row[3]) <= float(row[7]) for row in rows)


def test_a_later_run_keeps_the_times_that_a_person_has_edited_and_no_others(recipe, cli):
    align(cli, "--times=both")
    first, *_ = sorted((OUT / "textgrids").iterdir())
    for path in (first, OUT / "words.ctm"):
        path.write_text("corrected")
    assert "2 files" in align(cli, "--times=both").err and "edited" not in align(cli).err
    assert [path.read_text() for path in OUT.rglob("*.edited-*")] == ["corrected"] * 2
