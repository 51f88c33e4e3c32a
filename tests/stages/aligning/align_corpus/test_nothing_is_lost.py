"""What a run does with the files that it finds, in the corpus and among its results."""

import csv
import os
import shutil
from pathlib import Path

import pytest
import soundfile

from kaldi_bayes import UtteranceError
from kaldi_bayes.io.spreadsheets import format_table
from kaldi_bayes.stages.outputs import Outputs
from tests.stages.aligning.align_corpus.running import OUT, rows, run

pytestmark = pytest.mark.usefixtures("corpus")


def names(pattern):
    return sorted(path.relative_to(OUT).as_posix() for path in OUT.rglob(pattern))


def test_notes_in_any_table_and_files_that_we_never_wrote_are_kept(cli):
    run(cli, "--output-format=ctm")
    tables = ["phones.ctm", "report.tsv", "to_check.tsv", "unknown_words.tsv"]
    for name in tables:
        (OUT / name).write_text("my notes")
    run(cli)
    assert names("*.edited-1") == [f"{name}.edited-1" for name in tables] and not names("*.ctm")
    (OUT / "words.ctm").write_text("my reference")
    assert "edited" not in run(cli) and (OUT / "words.ctm").read_text() == "my reference"


def test_what_an_earlier_run_left_stale_is_moved_aside_and_the_rest_stays(cli):
    run(cli, "--output-format=csv,kaldi")
    assert "earlier runs" not in run(cli) and not names("*.stale-*")
    Path("corpus/first/code.lab").write_text("k seven b nine q")
    Path("corpus/first/number.flac").write_bytes(b"")
    Path("corpus/second/plate.flac").unlink()
    Path("corpus/second/plate.lab").unlink()
    assert "another corpus: second/plate.TextGrid" in run(cli)
    stale = {name.removesuffix(".stale-1") for name in names("*.stale-*")}
    assert {"first/code.csv", "first/number.TextGrid", "data/segments"} <= stale
    assert "first/number.TextGrid" not in names("*.TextGrid")


def test_a_run_that_was_killed_knows_its_own_files():
    Outputs(OUT).write("a.TextGrid", b"old")
    Outputs(OUT).write("b.TextGrid", b"old")
    (OUT / "b.TextGrid").rename(OUT / ".b.TextGrid.0123.tmp")
    (files := Outputs(OUT)).write("a.TextGrid", b"new")
    assert not files.set_aside and sorted(os.listdir(OUT)) == ["a.TextGrid", "log"]
    with pytest.raises(UtteranceError, match="the same file as a"):
        files.write("log/../a.TextGrid", b"other")


def test_every_recording_is_aligned_or_named_however_long_its_name(cli):
    long = "é" * 124
    Path("corpus/.old").mkdir()
    os.symlink("first", "corpus/twin")
    for suffix in ("flac", "lab"):
        for name in (f"{long}a", f"{long}b", ".hidden"):
            shutil.copy(f"corpus/first/code.{suffix}", f"corpus/{name}.{suffix}")
    for name in ("lost.srt", "first/code.mov"):
        Path("corpus", name).write_text("")
    err = run(cli)
    assert "Aligned 7 of 7" in err and len(names("é*.TextGrid")) == 2
    assert all(name in err for name in (".old", ".hidden.flac", "twin", "lost.srt", "code.mov"))
    assert "that holds recordings" in run(cli, out="corpus/first", status=1)


def test_audio_that_is_cut_short_is_blamed_for_the_words_that_it_lacks(cli):
    soundfile.write("whole.wav", *soundfile.read("corpus/first/code.flac"))
    Path("corpus/first/code.flac").unlink()
    Path("corpus/first/code.wav").write_bytes(Path("whole.wav").read_bytes()[:19000])
    run(cli)
    (row,) = (row for row in rows("report.tsv") if row["file"] == "first/code.wav")
    assert row["note"].startswith("the audio is cut short") and int(row["unspoken"])


def test_text_stays_text_in_a_spreadsheet():
    cells = ["=1+1", "- Yes", "+x", "@a", " =b", "-1.5", -2, "a=b"]
    (found,) = csv.reader([format_table([cells], ",").decode()])
    assert found == ["'=1+1", "'- Yes", "'+x", "'@a", "' =b", "-1.5", "-2", "a=b"]
