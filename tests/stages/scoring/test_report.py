import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from kaldi_bayes.io import LATTICE, TableWriter, read_archive, read_text_table, to_bytes
from tests.conftest import rewrite
from tests.stages.scoring.browser import open_page

DATA = ("data/test", "data/lang")
DECODES = ("exp/tri2/decode_test", "exp/tri3/decode_test")
QUICK = ("--n=5", "--lmwt=12", "--word-ins-penalty=0")
PAGE = Path("report/report.html")


def data():
    return json.loads(Path("report/report.json").read_text())


def rename_lattices(decode_dir, new_key):
    """Rewrite the archives, without the lattices whose new key is None."""
    for path in Path(decode_dir).glob("lat.*.gz"):
        lattices = list(read_archive(path, LATTICE))
        path.unlink()
        with TableWriter(f"ark:{path}", LATTICE) as writer:
            for key, lattice in lattices:
                if new_key(key):
                    writer.write(new_key(key), lattice)


def test_the_report_has_kaldis_wers_and_leaves_its_inputs_alone(toy, cli):
    before = set(Path("exp").rglob("*"))
    outcome = cli("report", "--n=10", *DATA, *DECODES, "report")
    report = data()
    assert set(Path("exp").rglob("*")) == before
    assert [line.split()[1] for line in outcome.out.splitlines()[:2]] == ["15.83", "12.93"]
    assert [each["name"] for each in report["systems"]] == ["tri2/decode_test", "tri3/decode_test"]
    errors = [each["errors"] for each in report["systems"]]
    for name in ("by_speaker", "by_length", "by_utterance_position", "by_word_position"):
        assert np.sum([group["errors"] for group in report[name]], axis=0).tolist() == errors
        assert sum(group["words"] for group in report[name]) == report["words"]
    roots = [ElementTree.parse(path).getroot() for path in Path("report").glob("figure_*.svg")]
    assert [root.tag for root in roots] == ["{http://www.w3.org/2000/svg}svg"] * 9


def test_chromium_shows_the_tables_and_figures(toy, cli, tmp_path):
    cli("report", *QUICK, "--names=plain,SAT", *DATA, *DECODES, "report")
    report, page = data(), open_page(PAGE, tmp_path)
    tables, figures = page["tables"], page["figures"]
    for row, system in zip(tables["systems"][1:], report["systems"], strict=True):
        wer = system["wer"]
        interval = f"{wer['low']:.2f} to {wer['high']:.2f}"
        assert row[:4] == [system["name"], f"{wer['value']:.2f}", interval, str(system["errors"])]
    (pair,) = report["pairs"]
    assert tables["pairs"][1][:3] == ["SAT", "plain", f"{pair['change']['value']:+.2f}"]
    assert tables["pairs"][1][-1] == "significantly better"
    assert [row[0] for row in tables["by_speaker"][1:]] == list(
        read_text_table("data/test/spk2utt")
    )
    assert [row[0] for row in tables["against_n"]] == ["N", "1", "2", "5"]

    assert len(figures) == 9
    assert all(each["width"] > 400 and not each["overflows"] for each in figures.values())
    assert all("SAT" in each["text"] for each in figures.values())
    assert figures["figure_against_n"]["lines"] == [3, 3, 3]
    assert figures["figure_log_ratios"]["lines"] == [99]
    assert len(figures["figure_by_speaker"]["dots"]) == 2 * 24
    bars, counts = (
        np.array(figures["figure_entropy"]["bars"]),
        np.ravel(report["entropy"]["counts"]),
    )
    assert bars / bars.sum() == pytest.approx(counts / counts.sum(), abs=1e-4)
    oracle = np.ravel(report["against_n"]["oracle"])
    assert np.corrcoef(figures["figure_oracle"]["dots"], oracle)[0, 1] == pytest.approx(-1)
    assert len(page["utterances"]) == 10
    assert (page["links"], page["warnings"]) == (0, [])
    assert page["width"] <= 1100 and "script" not in page["tags"]


def test_long_names_push_no_verdict_out_of_a_window_1100_pixels_wide(toy, cli, tmp_path):
    names = (f"exp/tri3b_{x}/decode_nosp_tglarge_dev_clean_2_whole_lattices" for x in ("ml", "dmt"))
    cli("report", *QUICK, f"--names={','.join(names)}", *DATA, *DECODES, "report")
    assert open_page(PAGE, tmp_path)["cut"] == []


def test_words_keys_and_names_stay_text_in_chromium(toy, cli, tmp_path):
    odd = "</td></svg><script>x</script><img>&amp;\"'<!--{0}é語שלום\u202e\udce9"
    shown = odd.replace("\u202e\udce9", r"\u202e\xe9")
    text, words = read_text_table("data/test/text"), read_text_table("data/lang/words.txt")
    files = {
        "data/lang/words.txt": ([odd + word, *ids] for word, ids in words.items()),
        "data/test/text": ([odd + field for field in (key, *row)] for key, row in text.items()),
        "data/test/utt2spk": ([odd + key, odd + key[:4]] for key in text),
    }
    for name, rows in files.items():
        rewrite(name, to_bytes("".join(" ".join(row) + "\n" for row in rows)))
    Path("data/test/spk2utt").unlink()
    for directory in DECODES:
        rename_lattices(directory, lambda key: None if key == "te00-00" else odd + key)
    cli("report", *QUICK, f"--names={odd},new", *DATA, *DECODES, "report")

    page, changed = open_page(PAGE, tmp_path), data()["most_changed"][0]["utterances"]
    assert not {"script", "img"} & set(page["tags"])
    assert page["tables"]["systems"][1][0] == shown
    assert page["tables"]["by_speaker"][1][0] == shown + "te00"
    assert shown in page["figures"]["figure_entropy"]["text"]
    assert page["warnings"][0].endswith(shown + "te00-00")
    for (key, rows), expected in zip(page["utterances"], changed, strict=True):
        assert key == expected["key"].replace(odd, shown)
        assert list(filter(None, rows[0][1:])) == [shown + w for w in text[key[len(shown) :]]]


def test_a_missing_lattice_leaves_the_utterance_out_of_every_system(toy, cli):
    rename_lattices(DECODES[1], lambda key: None if key == "te03-02" else key)
    outcome = cli("report", *QUICK, *DATA, *DECODES, "report")
    assert (data()["utterances"], data()["left_out"]) == (143, ["te03-02"])
    assert outcome.out.count("[PARTIAL]") == 2 and "te03-02" in outcome.err


def test_one_system_replaces_a_report_of_two(toy, cli):
    cli("report", *QUICK, *DATA, *DECODES, "report")
    cli("report", *QUICK, *DATA, DECODES[0], "report")
    assert data()["pairs"] == []
    assert len(list(Path("report").glob("*.svg"))) == PAGE.read_text().count("<svg") == 7


def test_the_recipes_filter_reaches_every_hypothesis(toy, cli):
    script = Path("local/wer_output_filter")
    script.parent.mkdir()
    script.write_text("#!/bin/sh\nsed 's/ .*/ same/'\n")
    script.chmod(0o755)
    cli("report", *QUICK, *DATA, *DECODES, "report")
    assert (data()["words"], np.max(data()["against_n"]["rescored"])) == (144, 0)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((*DATA, *DECODES), "is a decode directory"),
        (("--names=one", *DATA, *DECODES, "report"), "--names must give 2 names"),
        (("data/train", "data/lang", *DECODES, "report"), "the right data set"),
        ((*DATA, "exp/tri2", "report"), "lat.1.gz: no such file"),
    ],
)
def test_bad_input_is_named_and_leaves_no_page(toy, cli, words, message):
    assert message in cli("report", *QUICK, *words, status=1).err
    assert not list(Path().rglob("report.html"))
