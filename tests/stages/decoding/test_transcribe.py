"""`transcribe` and `Decoder.transcribe`, on the toy's synthetic recordings."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid

import kaldi_bayes as kb
from kaldi_bayes.recognition import decoding
from tests.conftest import TOY, rewrite
from tests.evaluation.lattices import word_errors

OUT, GRAPH = Path("out"), "exp/tri3/graph"
DIALOGUE = TOY / "recordings/dialogue.flac"
TURNS = [line.split("\t") for line in DIALOGUE.with_suffix(".tsv").read_text().splitlines()]


@pytest.fixture
def run(toy, cli):
    shutil.copytree(TOY / "corpus", "corpus")

    def transcribe(*options, source="corpus", out=OUT, **how):
        return cli("transcribe", "--beam=10", *options, source, GRAPH, out, **how).err

    return transcribe


def rows(name):
    return [line.split() for line in (OUT / name).read_text().splitlines()]


def report():
    lines = (OUT / "report.tsv").read_text().splitlines()
    return {row["file"]: row for row in csv.DictReader(lines, delimiter="\t")}


def test_two_voices_get_their_words_times_and_names_in_every_format_and_in_python(run, cli):
    log = run("--output-format=ctm,json,srt,rttm,TextGrid", "--keep-lattices", source=DIALOGUE)
    lines, spoken = rows("dialogue.txt"), rows("dialogue.rttm")
    assert "Found 2 voices" in log and report()["dialogue.flac"]["voices"] == "2"
    edits = (word_errors(turn[3].split(), line) for turn, line in zip(TURNS, lines, strict=True))
    assert sum(edits) <= 12
    assert [row[7] for row in spoken] == ["dialogue-voice1", "dialogue-voice2"] * 4
    assert [float(row[3]) for row in spoken] == pytest.approx(
        [float(t[0]) + 0.2 for t in TURNS], abs=0.15
    )

    fields = json.loads((OUT / "dialogue.json").read_text())
    words = [word for segment in fields["segments"] for word in segment["words"]]
    assert (
        fields["format_version"] == 1 and [s["text"].split() for s in fields["segments"]] == lines
    )
    assert [(r[4], float(r[2]), float(r[5])) for r in rows("dialogue.ctm")] == [
        (word["word"], word["start"], word["confidence"]) for word in words
    ]
    subtitles = [cue.split("\n")[2:] for cue in (OUT / "dialogue.srt").read_text().split("\n\n")]
    assert [" ".join(cue).split() for cue in subtitles[:-1]] == lines
    grid = textgrid.openTextgrid(OUT / "dialogue.TextGrid", False, reportingMode="error")
    assert [tuple(each) for each in grid.getTier("dialogue-voice2 - words").entries] == [
        (w["start"], w["end"], w["word"]) for w in words if w["speaker"] == "dialogue-voice2"
    ]
    assert [each.label.split() for each in grid.getTier("dialogue-voice1").entries] == lines[::2]

    cli(
        "decode-mbr", "--model=exp/tri3/final.mdl", OUT / "lattices", GRAPH, OUT / "lattices", "mbr"
    )
    assert Path("mbr/ctm").read_text() == (OUT / "dialogue.ctm").read_text()
    found = kb.Decoder("exp/tri3", GRAPH, beam=10).transcribe(*soundfile.read(DIALOGUE))
    assert [(w.label, w.start, w.end, w.confidence, w.speaker[-1]) for w in found] == [
        (w["word"], w["start"], w["end"], w["confidence"], w["speaker"][-1]) for w in words
    ]


def test_a_folder_keeps_its_shape_and_a_bad_file_costs_only_itself(run):
    Path("corpus/second/broken.wav").write_text("no audio")
    soundfile.write("corpus/second/silent.wav", np.zeros(8000), 8000)
    samples, rate = soundfile.read("corpus/first/code.flac")
    soundfile.write(
        "corpus/a loose file.wav", np.column_stack([samples, samples]).repeat(2, 0), 2 * rate
    )
    log = run()
    assert sorted(str(path.relative_to(OUT)) for path in OUT.rglob("*.txt")) == [
        "a loose file.txt",
        *(f"first/{name}.txt" for name in ("code", "number")),
        *(f"second/{name}.txt" for name in ("imperfect", "plate", "silent", "unknown")),
    ]
    assert rows("first/number.txt") == ["FIVE FIVE ZERO ONE SIX FOUR TWO".split()]  # noqa: SIM905
    assert rows("a loose file.txt")[0][1] == "SEVEN" and rows("second/silent.txt") == []
    assert "second/broken.wav: cannot read" in log and "No words were found in 1 files" in log
    assert report()["second/broken.wav"]["status"] == "not transcribed"
    assert "1 of 8 files could not be transcribed" in run("--max-failed=0.1", status=1)


def test_a_rerun_does_only_what_has_changed_and_keeps_corrections(run):
    run("--keep-lattices")
    (OUT / "first/code.txt").write_text("corrected")
    shutil.copy("corpus/second/unknown.flac", "corpus/second/plate.flac")
    log = run("--keep-lattices", "--output-format=srt")
    assert "Keeping 2 utterances" in log and "3 utterances to do" in log
    assert [path.read_text() for path in OUT.rglob("*.edited-*")] == ["corrected"]
    assert [*dict(kb.read_lattices(OUT / "lattices"))] == [
        "code",
        "imperfect",
        "number",
        "plate",
        "unknown",
    ]
    assert "Keeping" not in run("--word-ins-penalty=50", "--nj=2")
    assert not [*OUT.rglob("lat.*")] and len(os.listdir(OUT / "log/.parts")) == 2


def test_a_stopped_recording_goes_on_from_its_last_piece(run, monkeypatch):
    search, keys = decoding.search, []

    def noted(graph, scores, beams, key, *rest):
        if len(keys) == 5 and not Path("again").exists():
            raise kb.InputError("stopped")
        keys.append(key)
        return search(graph, scores, beams, key, *rest)

    monkeypatch.setattr(decoding, "search", noted)
    run(source=DIALOGUE, status=1)
    assert not [*OUT.rglob("*.txt"), *OUT.rglob("report.tsv")]
    Path("again").touch()
    run(source=DIALOGUE)
    assert len(keys) == len(set(keys)) == len(rows("dialogue.txt")) == 8


def test_a_data_directory_may_have_commands_segments_and_speakers(run):
    Path("data/audio").mkdir()
    sources = f"tape cat {DIALOGUE} |", "code corpus/first/code.flac", "lost false |"
    rewrite("data/audio/wav.scp", "".join(f"{line}\n" for line in sources))
    segments = [(f"{t[2]}{n}", "tape", t[0], t[1], t[2]) for n, t in enumerate(TURNS[:4])]
    segments += [
        ("c", "code", "0", "-1", "third"),
        ("x", "code", "99", "100", "third"),
        ("l", "lost", "0", "1", "l"),
    ]
    rewrite("data/audio/segments", "".join(" ".join(row[:4]) + "\n" for row in segments))
    rewrite("data/audio/utt2spk", "".join(f"{row[0]} {row[4]}\n" for row in segments))
    log = run("--output-format=rttm", "--keep-lattices", source="data/audio")
    assert [(row[7], float(row[3])) for row in rows("tape.rttm")] == [
        (turn[2], pytest.approx(float(turn[0]) + 0.2, abs=0.15)) for turn in TURNS[:4]
    ]
    assert word_errors(TURNS[2][3].split(), rows("tape.txt")[2]) <= 1
    assert "lost: false: the command" in log and "x: it lies outside the audio" in log
    assert report()["code"]["status"] == "partly transcribed"
    assert [row[:2] for row in rows("lattices/segments")][:2] == [["c", "code"], ["first0", "tape"]]
    assert "Keeping 5" in run("--output-format=rttm", "--keep-lattices", source="data/audio")
    rewrite("data/audio/segments", "a nowhere 0 1\n")
    assert "key a: wav.scp has no recording nowhere" in run(source="data/audio", status=1)


@pytest.mark.parametrize(
    ("options", "source", "cause"),
    [
        ((), "nowhere", "nowhere: no such file"),
        ((), "conf", "has no audio files"),
        ((), "conf/mfcc.conf", "cannot read conf/mfcc.conf as audio"),
        (("--model=data",), "corpus", "has no final.mdl"),
        (("--model=exp/tri2",), "corpus", "not a graph for"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(run, options, source, cause):
    assert cause in run(*options, source=source, status=1)
    assert not OUT.exists()


def test_python_refuses_what_is_no_audio_and_finds_no_words_in_silence(toy):
    decoder = kb.Decoder("exp/tri3", GRAPH)
    assert decoder.transcribe(np.zeros(8000), 8000) == []
    assert decoder.transcribe(np.random.default_rng(0).normal(0, 0.1, 80000), 8000) == []
    with pytest.raises(kb.UtteranceError, match="shorter than one frame"):
        decoder.transcribe(np.ones(10), 8000)
    with pytest.raises(kb.InputError, match="sample_rate"):
        decoder.transcribe(np.ones(8000), 8)
    with pytest.raises(kb.InputError, match="lattice"):
        decoder.timed_words("lat.1.gz")
