"""From a folder of synthetic recordings to TextGrids."""

import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

import kaldi_bayes as kb
from kaldi_bayes.io.textgrids import format_textgrid
from kaldi_bayes.stages.aligning.align_corpus.job import restored
from kaldi_bayes.stages.recordings import parts
from tests.conftest import ROOT
from tests.stages.aligning.align_corpus.running import OUT, distance, labels, rows, run, tiers
from tests.test_docs import blocks

pytestmark = pytest.mark.usefixtures("corpus")

CODE = "k seven b nine q three"


def audio(name):
    return soundfile.read(f"corpus/{name}.flac")[0]


def test_the_manuals_command_writes_textgrids_and_reports_with_no_kaldi(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    line = next(b for b in blocks(ROOT / "docs/align-corpus.md", "sh") if "corpus.dict" in b)
    err = cli(*shlex.split(line.splitlines()[-1])[1:-1], OUT).err
    assert "Aligned 5 of 5 files, 1 of them in part" in err.splitlines()[-1]
    code, imperfect = tiers("first/code"), tiers("second/imperfect")
    assert list(code) == ["words", "phones"] and labels(code["words"]) == CODE
    assert labels(code["phones"]) == "K EY S EH V AH N B IY N AY N K Y UW TH R IY"
    assert {time for word in code["words"] for time in word[:2]} <= {
        time for phone in code["phones"] for time in phone[:2]
    }
    assert labels(imperfect["words"]) == "three f seven zero <untranscribed> four s two"
    assert labels(imperfect["unspoken"]) == "eight six five seven"
    unknown = tiers("second/unknown")
    assert (*unknown["words"][2][:2], "spn") in unknown["phones"]
    assert rows("unknown_words.tsv") == [
        {"word": "hello", "count": "1", "example": "second/unknown"}
    ]
    assert [row["reason"] for row in rows("to_check.tsv")] == ["untranscribed", "unspoken"]
    assert [row["status"] for row in rows("report.tsv")] == ["partly aligned"] + ["aligned"] * 4


def test_every_format_has_the_same_times_and_python_gives_them_too(cli):
    Path("corpus/first/number.lab").write_text("Five five zero nine six four two")
    run(cli, "--output-format=ctm,csv,json", "--include-original-text", "--score-tiers")
    grid, table = tiers("first/number"), rows("first/number.csv", ",")
    assert list(grid) == ["words", "phones", "utterances", "word scores", "phone scores"]
    assert labels(grid["utterances"]) == "Five five zero nine six four two"
    stored = json.loads((OUT / "first/number.json").read_text())["tiers"]
    aligner, names = kb.Aligner("exp/tri3", "corpus.dict"), ("code", "number")
    texts = {name: Path(f"corpus/first/{name}.lab").read_text() for name in names}
    own = aligner.align_recordings({name: audio(f"first/{name}") for name in names}, 8000, texts)
    for level in ("words", "phones"):
        listed = [row for row in table if row["Type"] == level]
        lines = [line.split() for line in (OUT / f"{level}.ctm").read_text().splitlines()]
        segments = [each for each in getattr(own["number"], level) if each.word is not None]
        for other in (
            stored[level]["entries"],
            [(float(row["Begin"]), float(row["End"]), row["Label"]) for row in listed],
            [(float(a), float(a) + float(b), x) for key, _, a, b, x, _ in lines if key == "number"],
            [(each.start, each.end, each.label) for each in segments],
        ):
            assert distance(grid[level], other) < 1e-4
        assert all(float(r["EndLow"]) < float(r["End"]) < float(r["EndHigh"]) for r in listed)
        assert stored[level]["scores"] == [float(row["Score"]) for row in listed]
    scores = stored["words"]["scores"]
    assert scores.pop(3) < 0.25 and min(scores) > 0.5  # `one` was said, and `nine` typed.


def test_times_are_true_at_any_rate_in_any_format_and_after_digital_silence(cli):
    samples, text = audio("first/code"), Path("corpus/first/code.lab").read_text()
    forms = {
        "plain.wav": (samples, 8000),
        "stereo.WAV": (np.outer(soxr.resample(samples, 8000, 44100), [0.5, -0.5]), 44100),
        "odd.ogg": (soxr.resample(samples, 8000, 22050), 22050),
        "lossy.mp3": (soxr.resample(samples, 8000, 16000), 16000),
        "late.flac": (np.pad(samples, 40000), 8000),
    }
    shutil.rmtree("corpus")
    Path("corpus").mkdir()
    for name, (own, rate) in forms.items():
        soundfile.write(path := Path("corpus", name), own, rate)
        path.with_suffix(".txt").write_text(text, "utf-16")
    run(cli)
    for name in map(Path, forms):
        offset = 5.0 * (name.stem == "late")
        assert distance(tiers(name.stem)["words"], tiers("plain")["words"], offset) < 0.012, name
        duration = soundfile.info("corpus" / name).duration
        assert f"xmax = {round(duration, 6)} " in (OUT / f"{name.stem}.TextGrid").read_text()[:99]


def test_a_textgrids_tiers_are_speakers_who_may_overlap_in_their_own_channels(cli):
    run(cli, "--speakers=file", out=Path("alone"))
    first, second = audio("first/code"), audio("second/plate")
    both = np.zeros((6 * 8000, 2))
    both[8000 : 8000 + len(first), 1], both[16000 : 16000 + len(second), 0] = first, second
    soundfile.write("corpus/talk.wav", both, 8000)
    turns = {
        "Ann": [(1, 1 + len(first) / 8000, CODE)],
        "Bo": [(2, 2 + len(second) / 8000, "r x eight four j m zero"), (7, 8, "one")],
        "Cy": [],
        "notes": [(0, 1, "recorded on Monday")],
    }
    Path("corpus/talk.TextGrid").write_text(format_textgrid(turns, 9).decode(), "utf-16")
    assert "talk.wav: Bo at 7.00 s: it lies outside the audio" in run(cli)
    talk = tiers("talk")
    assert list(talk) == [
        f"{who} - {tier}" for who in turns if who != "notes" for tier in ("words", "phones")
    ]
    assert distance(talk["Ann - words"], tiers("first/code", Path("alone"))["words"], 1) < 0.002
    assert distance(talk["Bo - words"], tiers("second/plate", Path("alone"))["words"], 2) < 0.002


def test_a_bad_file_costs_only_itself_and_its_cause_is_given(cli):
    run(cli, out=Path("clean"))
    sound, text = Path("corpus/first/code.flac").read_bytes(), CODE.encode()
    soundfile.write("silent.wav", np.zeros(8000), 8000)
    soundfile.write("brief.wav", np.ones(50) / 2, 8000)
    bad = {
        "empty.wav": (b"", text, "the file is empty"),
        "junk.mp3": (b"junk" * 99, text, "as audio"),
        "cut.flac": (sound[:9000], text, "as audio"),
        "phone.m4a": (b"junk" * 99, text, "as audio"),
        "silent.wav": (Path("silent.wav").read_bytes(), text, "is silent"),
        "brief.wav": (Path("brief.wav").read_bytes(), text, "shorter than one frame"),
        "blank.flac": (sound, b" ...\n", "has no words"),
        "word.flac": (sound, b"PK\3\4\0\0\1\0\2\0", "not plain text"),
        "lonely.flac": (sound, None, "there is no .lab"),
        "orphan.lab": (text, None, "no audio file"),
    }
    for name, (content, typed, _) in bad.items():
        (path := Path("corpus/first", name)).write_bytes(content)
        if typed is not None:
            path.with_suffix(".lab").write_bytes(typed)
    Path("corpus/first/._code.flac").write_bytes(b"hidden")
    os.symlink("..", "corpus/first/loop")
    err = run(cli, status=1)
    assert "10 of 15 files could not be aligned" in err and "Aligned 5 of 15" in err
    notes = {row["file"]: row["note"] for row in rows("report.tsv")}
    assert all(cause in notes[f"first/{name}"] and name in err for name, (*_, cause) in bad.items())
    assert tiers("first/code") == tiers("first/code", Path("clean"))
    assert len(list(OUT.rglob("*.TextGrid"))) == 5


def test_a_stopped_run_goes_on_and_a_rerun_aligns_only_what_has_changed(cli, monkeypatch):
    def once(path, results):
        if list(path.parent.glob("*.json")):
            raise kb.InputError("stopped")
        parts.write_part(path, results)

    with monkeypatch.context() as patch:
        patch.setattr("kaldi_bayes.stages.aligning.align_corpus.job.write_part", once)
        run(cli, status=1)
    assert not list(OUT.rglob("*.TextGrid")) and not (OUT / "report.tsv").exists()
    assert "Keeping 2 utterances" in run(cli)
    (OUT / "first/number.TextGrid").write_text("corrected by hand")
    Path("corpus/first/code.lab").write_text("K seven B nine Q")
    err = run(cli, "--output-format=csv")
    assert "Keeping 3 utterances" in err and "2 utterances to do" in err
    assert labels(tiers("first/code")["words"]).startswith("k seven b nine q <untr")
    assert [path.read_text() for path in OUT.rglob("*.edited-*")] == ["corrected by hand"]
    wanted = tiers("second/plate")
    assert "Keeping" not in run(cli, "--nj=2", "--clean") and tiers("second/plate") == wanted
    with open("corpus.dict", "a") as file:
        file.write("hello\tEH L OW\n")
    assert "Keeping" not in run(cli) and rows("unknown_words.tsv") == []
    assert len(os.listdir(OUT / parts.FOLDER)) == 2


def test_a_stored_part_of_version_1_still_opens():
    alignment, fault = parts.read_part(Path(__file__).with_name("part_v1.json")).values()
    assert restored(alignment).words == [
        kb.Segment("a", 0.1, 0.3, 0.9, (0.08, 0.12), (0.27, 0.31), 0)
    ]
    assert fault == "the audio is silent"


def test_nothing_is_written_outside_the_output_directory(cli):
    for folder in ("elsewhere", OUT):
        Path(folder).mkdir()
    (OUT / "first").symlink_to("../elsewhere")
    assert "is a link that leads out of out" in run(cli)
    assert not os.listdir("elsewhere") and (OUT / "second/plate.TextGrid").exists()
    assert "also the input" in run(cli, out="corpus", status=1)
    assert "is inside" in run(cli, out=".", status=1)
    for _ in range(2):  # The results are not taken for transcripts.
        assert "Aligned 5 of 5" in run(cli, out="corpus/aligned")


def test_what_cannot_work_is_refused_before_anything_is_written(cli, monkeypatch):
    words = Path("corpus.dict").read_text()
    Path("corpus.dict").write_text(words.replace("EY", "EY1"))
    assert "marks stress" in run(cli, status=1)
    Path("corpus.dict").write_text("a\tEY\n")
    assert "are not in the dictionary corpus.dict" in run(cli, status=1)
    assert "not a whole zip" in run(cli, model="corpus.dict", status=1)
    assert "mfa model download" in run(cli, model="english_mfa", status=1)
    monkeypatch.setattr("kaldi_bayes.io.audio.find_spec", lambda name: None)
    assert "pip install '.[audio]'" in run(cli, status=1) and not OUT.exists()


def test_praat_opens_the_textgrids(cli):
    if not shutil.which("praat"):
        pytest.skip("needs praat on PATH")
    Path("corpus/second/unknown.lab").write_text('Six one h"é"llo nine two L')
    run(cli, "--include-original-text", "--score-tiers")
    script = [
        f'Read from file: "{Path.cwd()}/out/second/imperfect.TextGrid"',
        "a$ = Get label of point: 6, 1",
        f'Read from file: "{Path.cwd()}/out/second/unknown.TextGrid"',
        "b$ = Get label of interval: 3, 1",
        'writeInfoLine: a$, "|", b$',
    ]
    Path("open.praat").write_text("\n".join(script))
    shown = subprocess.check_output(["praat", "--no-pref-files", "--run", "open.praat"], text=True)
    assert shown.strip() == 'eight six five seven|Six one h"é"llo nine two L'


@pytest.mark.parametrize("speakers", ["folder", "file"])
def test_a_wrong_transcript_is_placed_and_doubted_if_there_is_speech_to_hold_it(cli, speakers):
    Path("corpus/second/plate.lab").write_text("seven zero five zero seven three")
    assert "times are doubtful" in run(cli, f"--speakers={speakers}")
    assert [(row["file"], row["status"]) for row in rows("report.tsv")[:2]] == [
        ("second/plate.flac", "doubtful"),
        ("second/imperfect.flac", "partly aligned"),
    ]


def test_a_transcript_that_no_speech_could_hold_is_rejected(cli):
    Path("corpus/second/plate.lab").write_text("seven " * 30)
    assert "plate.flac: none of its words were found" in run(cli)
