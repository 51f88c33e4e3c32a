"""The recipe's data preparation, on a made-up corpus in speechocean762's layout."""

import math
import subprocess
import sys

import pytest

from kaldi_bayes.experiment.data_dir import DataDir
from tests.conftest import ROOT

SENTENCES = ("A CAT", "A A DOG", "CAT")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    corpus, data = tmp_path_factory.mktemp("my corpus"), tmp_path_factory.mktemp("data")
    halves = {"train": {"01": 6}, "test": {"02": 30, "03": 7, "04": 10, "05": 7}}
    for half, ages in halves.items():
        utts = [(f"{spk}{i}", spk, text) for spk in ages for i, text in enumerate(SENTENCES)]
        tables = {
            "spk2age": ages,
            "spk2gender": dict.fromkeys(ages, "f"),
            "utt2spk": {utt: spk for utt, spk, _ in utts},
            "text": {utt: text for utt, _, text in utts},
            "wav.scp": {utt: f"WAVE/{utt}.WAV" for utt, _, _ in utts},
        }
        (corpus / half).mkdir()
        for name, table in tables.items():
            (corpus / half / name).write_text("".join(f"{k}\t{v}\n" for k, v in table.items()))
    (corpus / "resource").mkdir()
    lexicon = "A\tAH0\nA\tAH1\nCAT\tK AE1 T\nDOG\tD AO1 G\nEEL\tIY1 L\n"
    (corpus / "resource/lexicon.txt").write_text(lexicon)
    script = ROOT / "egs/speechocean762/s5/local/prepare_data.py"
    subprocess.run([sys.executable, script, corpus, data], check=True)
    return data


def test_dev_and_test_are_the_first_and_second_of_every_three_speakers_by_age(data):
    assert list(DataDir(data / "dev").spk2utt) == ["s02", "s03"]
    assert DataDir(data / "test").spk2utt == {"s05": ["s05-050", "s05-051", "s05-052"]}


def test_pronunciations_that_differ_only_in_stress_become_one(data):
    lines = (data / "local/dict/lexicon.txt").read_text().splitlines()
    assert lines[:3] == ["<UNK> SIL", "A AH", "CAT K AE T"]


def test_the_bigram_sums_to_one_after_every_word(data):
    seen, spare = {}, {}
    for state, *arc, cost in map(str.split, (data / "local/G.txt").read_text().splitlines()):
        if "#0" in arc:
            spare[state], last = math.exp(-float(cost)), arc[0]
        else:
            seen.setdefault(state, {})[arc[1] if arc else "</s>"] = math.exp(-float(cost))
    assert len(spare) == 5
    for state, weight in spare.items():
        terms = [seen.get(state, {}).get(word, weight * p) for word, p in seen[last].items()]
        assert sum(terms) == pytest.approx(1, abs=1e-4)
