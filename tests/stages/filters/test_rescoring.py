import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest
from tests.io.helpers import assert_same
from tests.small_recipe import FIRST_PASS, read, read_jobs, write

pytestmark = pytest.mark.usefixtures("recipe")

LATS = "ark:exp/tri2/decode_small/lat.1.gz"
LISTS = ("exp/tri2_bayes", "ark:feats.ark", "ark:ali", "ark:lm", "ark:ac", "ark:new")
GIVEN = ("--fmllr=ark:exp/tri3/decode_test/trans.1", "--utt2spk=ark:data/small/utt2spk")


def write_lists(n=12, rename=str):
    tables = {"ali": {}, "lm": {}, "ac": {}}
    for utt, lattice in io.read_table(LATS, io.LATTICE):
        best = NBest.of(SortedLattice.of(lattice), n, 1 / 12)
        columns = best.alignments(), best.graph_costs, best.acoustic_costs
        for table, column in zip(tables.values(), columns, strict=True):
            table.update({f"{rename(utt)}-{rank}": row for rank, row in enumerate(column, 1)})
    for name, table in tables.items():
        write(name, io.INT_VECTOR if name == "ali" else io.FLOAT, table)
    return tables


@pytest.mark.parametrize(
    ("system", "ours", "theirs"),
    [("tri2", (), ()), ("tri3", (), ()), ("tri3", GIVEN, ["--transform-dir=exp/tri3/decode_test"])],
)
def test_rescore_lattice_writes_what_rescore_writes(cli, system, ours, theirs):
    exp, first = f"exp/{system}_bayes", FIRST_PASS[system]
    lats = f"ark:{first}/lat.1.gz"
    outcome = cli("rescore-lattice", *ours, exp, "ark:feats.ark", lats, "ark:out")
    cli("rescore", "--skip-scoring", *theirs, "data/lang", "data/small", first, f"{exp}/decode")
    assert_same(read("out", io.LATTICE), read_jobs(f"{exp}/decode", "lat.*.gz", io.LATTICE))
    assert outcome.err.endswith("Done 18, failed 0.\n")


def test_rescore_nbest_gives_each_hypothesis_the_cost_that_its_lattice_gives(cli):
    tables = write_lists()
    options = "--lattice-passes=0", "--n=12"
    cli("rescore-nbest", *options, *LISTS)
    cli("rescore-lattice", *options, *LISTS[:2], LATS, "ark:out")
    costs, expected = read("new", io.FLOAT), {}
    for utt, lattice in read("out", io.LATTICE).items():
        best = NBest.of(SortedLattice.of(lattice), 12, 1)
        pairs = zip(best.alignments(), best.acoustic_costs, strict=True)
        expected.update({(utt, tids.tobytes()): cost for tids, cost in pairs})
    assert list(costs) == list(tables["ac"])
    assert any(key.endswith("-10") for key in costs)
    for key, cost in costs.items():
        assert cost == pytest.approx(expected[key[:7], tables["ali"][key].tobytes()], abs=0.05)
    assert np.mean([abs(tables["ac"][key] - costs[key]) for key in costs]) > 10


def test_utterances_whose_names_look_like_ranks_stay_apart(cli):
    write_lists()
    cli("rescore-nbest", *LISTS)
    expected, feats = read("new", io.FLOAT), read("feats.ark", io.MATRIX)
    names = {utt: "a" + "-1" * i for i, utt in enumerate(feats)}
    write_lists(rename=names.get)
    write("feats.ark", io.MATRIX, {names[utt]: feats[utt] for utt in reversed(feats)})
    cli("rescore-nbest", *LISTS)
    assert list(read("new", io.FLOAT).values()) == list(expected.values())


@pytest.mark.parametrize(
    ("reorder", "which", "message"),
    [
        (lambda keys: keys[1:], ["lm"], "ark:lm has the key te00-0"),
        (lambda keys: keys[:-1], ["ac"], "ark:ac has its end where"),
        (lambda keys: sorted(keys, key=lambda k: k[8:]), ["ali", "lm", "ac"], "are not together"),
    ],
)
def test_lists_that_are_out_of_step_are_refused(cli, reorder, which, message):
    tables = write_lists()
    for name in which:
        table = {key: tables[name][key] for key in reorder(list(tables[name]))}
        write(name, io.INT_VECTOR if name == "ali" else io.FLOAT, table)
    assert message in cli("rescore-nbest", *LISTS, status=1).err
    assert not Path("new").exists()


def test_a_key_without_a_rank_is_refused(cli):
    write("ali", io.INT_VECTOR, {"utt-a": np.ones(3, "i4")})
    write("lm", io.FLOAT, {"utt-a": 1.0})
    shutil.copy("lm", "ac")
    assert "utt-a is not of the form <utt>-<rank>" in cli("rescore-nbest", *LISTS, status=1).err


def test_a_failed_utterance_passes_through_until_too_many_fail(cli):
    tables, feats = write_lists(), read("feats.ark", io.MATRIX)
    del feats["te01-02"]
    write("feats.ark", io.MATRIX, feats)
    for words in (["rescore-nbest", *LISTS], ["rescore-lattice", *LISTS[:2], LATS, "ark:out"]):
        assert "above the limit of 5%" in cli(*words, "--max-failed=0.05", status=1).err
        assert not Path(words[-1][4:]).exists()
        log = cli(*words).err
        assert "ark:feats.ark has no entry for te01-02" in log
        assert log.endswith("Done 17, failed 1.\n")
    assert read("new", io.FLOAT)["te01-02-1"] == np.float32(tables["ac"]["te01-02-1"])
    assert_same(read("out", io.LATTICE)["te01-02"], read(LATS[4:], io.LATTICE)["te01-02"])


def test_features_that_were_used_are_not_kept(cli, monkeypatch):
    held, get = [], io.RandomAccessTable.get

    def watched(table, key):
        held.append(len(table._held))
        return get(table, key)

    monkeypatch.setattr(io.RandomAccessTable, "get", watched)
    cli("rescore-lattice", "--method=none", *LISTS[:2], LATS, "ark:out")
    assert len(held) == 18
    assert max(held) == 1
