"""Unknown words, sentences and training data, on synthetic recordings."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_bayes as kb
from kaldi_bayes.alignment.departures import ErrorRate, Verdict
from kaldi_bayes.stages.aligning import align_corpus
from kaldi_bayes.stages.aligning.align_corpus.data import _speaker_ids
from tests.small_recipe import link_kaldi, shell
from tests.stages.aligning.align_corpus.running import OUT, distance, labels, rows, run, tiers

pytestmark = pytest.mark.usefixtures("corpus")

PHONES = "K EY S EH V AH N B IY N AY N K Y UW TH R IY"


def table(name, out=OUT):
    lines = (out / "data" / name).read_text().splitlines()
    return dict(line.split(" ", 1) for line in lines)


def test_unknown_words_and_numbers_get_phones_that_can_be_corrected_and_given_back(cli):
    run(cli, out=Path("known"))
    with open("corpus.dict", "a") as file:
        file.write("ree\tR IY\nbeet\tB IY T\nbeef\tB IY F\nbeen\tB IY N\n")
    Path("corpus/first/code.lab").write_text("K 7 bee nine Q 3.")
    Path("corpus/first/number.lab").write_text("5501642")
    assert "4 got the phones that are guessed in out/guessed.dict" in run(cli)
    code = tiers("first/code")
    assert labels(code["words"]) == "k 7 bee nine q 3"
    for name in ("first/code", "first/number"):
        assert distance(tiers(name)["phones"], tiers(name, Path("known"))["phones"]) < 0.005
    text = (OUT / "guessed.dict").read_text()
    assert "bee\tB IY\n" in text and "7\tS EH V AH N\n" in text and "hello" not in text
    samples = soundfile.read("corpus/first/code.flac")[0]
    found = kb.Aligner("exp/tri3", "corpus.dict").align_audio(samples, 8000, "K 7 bee nine Q 3.")
    assert found.unknown == ["7", "bee", "3"] and found.words[2].score > 0.5

    assert "Give it a copy" in run(cli, "--extra-dictionary=out/guessed.dict", status=1)
    Path("more.dict").write_text(text.replace("B IY", "P IY"))
    run(cli, "--extra-dictionary=more.dict")
    assert labels(tiers("first/code")["phones"]) == PHONES.replace("B IY", "P IY")
    assert [row["word"] for row in rows("unknown_words.tsv")] == ["hello"]
    assert not (OUT / "guessed.dict").exists()
    run(cli, "--guess-pronunciations=false")
    assert labels(tiers("first/code")["phones"]) == "K EY spn spn N AY N K Y UW spn"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "code.srt",
            "1\n00:00:09,000 --> 00:00:09,500\nA: K, seven; B.\n\n"
            "2\n00:01:00,000 --> 00:01:01,000\nNine (laughs)\nQ three!",
        ),
        (
            "code.en.vtt",
            "WEBVTT\n\n00:00.000 --> 00:00.100\n<v A>K, seven; B.\n\n"
            "00:01.000 --> 00:02.000\nNine (laughs) Q three!",
        ),
        (
            "code.json",
            json.dumps(
                {"segments": [{"text": " K, seven; B."}, {"text": " Nine (laughs) Q three!"}]}
            ),
        ),
    ],
)
def test_sentences_come_in_and_go_out_as_they_were_typed(cli, name, text):
    Path("corpus/first/code.lab").unlink()
    Path("corpus/first", name).write_text(text)
    run(cli, "--sentences", "--typed-words", "--output-format=csv,json,srt")
    code = tiers("first/code")
    words, wanted = code["words"], ["K, seven; B.", "Nine (laughs) Q three!"]
    assert (
        labels(code["phones"]) == PHONES and labels(code["typed"]) == "K, seven; B. Nine Q three!"
    )
    spans = [(words[0][0], words[2][1]), (words[3][0], words[5][1])]
    assert code["sentences"] == [(*span, text) for span, text in zip(spans, wanted, strict=True)]
    stored = json.loads((OUT / "first/code.json").read_text())["tiers"]["sentences"]["entries"]
    assert [*map(tuple, stored)] == code["sentences"]
    assert [r["Label"] for r in rows("first/code.csv", ",") if r["Type"] == "sentences"] == wanted
    start, end = (f"00:00:{each:06.3f}".replace(".", ",") for each in spans[1])
    assert (OUT / "first/code.srt").read_text().endswith(f"2\n{start} --> {end}\n{wanted[1]}\n\n")
    assert labels(tiers("second/imperfect")["sentences"]) == "Three F seven zero. Four, S, two."


def test_a_transcript_in_another_form_is_named_with_what_to_do(cli):
    Path("corpus/first/code.lab").rename("corpus/first/code.eaf")
    assert "code.eaf is in a form that is not read. Export it as a TextGrid" in run(cli)


def test_the_data_directory_has_what_aligned_well_as_the_lang_directory_spells_it(cli):
    Path("corpus/first/code.lab").write_text("K 7 B 9 Q three")
    options = "--output-format=kaldi", "--max-segment-duration=2.5"
    cli("align-corpus", *options, "corpus", "data/lang", "exp/tri3", OUT)
    text, segments, said = table("text"), table("segments"), {}
    for key, line in segments.items():
        name, start, end = line.split()
        said[name] = [*said.get(name, []), text[key]]
        assert float(end) - float(start) <= 2.5 and key.startswith(table("utt2spk")[key] + "-")
        assert soundfile.info(table("wav.scp")[name]).duration >= float(end) - 0.001
    assert said["code"] == ["K SEVEN B NINE Q THREE"] and len(said["number"]) == 2
    assert said["imperfect"][-1] == "FOUR S TWO" and "HELLO" not in " ".join(said["unknown"])
    copy, source = soundfile.read("out/data/wav/code.wav"), soundfile.read("corpus/first/code.flac")
    assert np.array_equal(copy[0], source[0]) and list(text) == sorted(text)

    (OUT / "data/feats.scp").write_text("of these segments")
    cli("align-corpus", *options, "corpus", "data/lang", "exp/tri3", OUT)
    assert (OUT / "data/feats.scp").exists()
    cli("align-corpus", options[0], "corpus", "data/lang", "exp/tri3", OUT)
    assert [path.name for path in OUT.glob("data/feats*")] == ["feats.scp.edited-1"]

    # It is a corpus in its turn, here with a pipe and without one transcript.
    shutil.copytree(OUT / "data", "again", ignore=shutil.ignore_patterns("wav"))
    scp = Path("again/wav.scp")
    scp.write_text(
        scp.read_text().replace("code /", "code cat /").replace("code.wav", "code.wav |")
    )
    Path("again/text").write_text("".join(Path("again/text").read_text().splitlines(True)[:-1]))
    err = cli("align-corpus", options[0], "again", "data/lang", "exp/tri3", "twice").err
    assert "again/text has no entry for second-unknown" in err
    assert table("wav.scp", Path("twice"))["code"].endswith("code.wav |")
    assert list(table("text", Path("twice")).values())[:3] == list(table("text").values())[:3]
    assert (
        distance(tiers("code", Path("twice"))["words"][:1], tiers("first/code")["words"][:1]) < 0.02
    )


def test_kaldi_validates_the_data_directory_and_makes_its_features(cli):
    link_kaldi()
    Path("corpus/first").rename("corpus/a b")
    Path("corpus/second").rename("corpus/a_b-c")
    run(cli, "--output-format=kaldi", out=Path("out"))
    shell(
        ". ./path.sh; utils/validate_data_dir.sh --no-feats out/data;"
        " steps/make_mfcc.sh --nj 1 out/data"
    )
    assert table("feats.scp").keys() == table("text").keys()


def test_speakers_are_named_so_that_their_utterances_sort_as_they_do():
    people = [("a", "x"), ("a", "y"), ("a-b", ""), ("a b", ""), ("a+", "")]
    names = list(_speaker_ids(people).values())
    assert len({*names}) == 5 and sorted(names) == sorted(names, key=lambda name: f"{name}-z")
    assert _speaker_ids([("103-1240", "")]) == {("103-1240", ""): "103-1240"}


def test_what_other_speakers_show_of_the_transcripts_can_overturn_a_verdict(cli, monkeypatch):
    read = align_corpus.errors_in

    def with_many_right_words(path):
        return read(path) + ErrorRate(10**12, [Verdict(-50, 0, False)])

    run(cli)
    assert "unspoken" in tiers("second/imperfect")
    monkeypatch.setattr(align_corpus, "errors_in", with_many_right_words)
    err = run(cli)
    assert "1 batches are judged again" in err and "3 utterances to do" in err
    assert ("doubtful", "eight six five seven") in [
        (r["reason"], r["text"]) for r in rows("to_check.tsv")
    ]
    assert "to do" not in run(cli)
