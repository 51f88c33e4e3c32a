import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import ragged
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.lang_dir import GraphDir, LangDir
from kaldi_bayes.experiment.model_dir import ModelDir
from kaldi_bayes.io.fsts import Fst, UnknownFstError, read_graph
from tests.conftest import rewrite
from tests.small_recipe import shell

pytestmark = pytest.mark.usefixtures("toy")

PHONES, GRAPH = Path("data/lang/phones.txt"), Path("exp/tri3/graph")


def check(lang):
    ModelDir("exp/tri3").checked(lang)


def test_disambiguation_symbols_and_line_endings_may_differ(caplog):
    rewrite(PHONES, PHONES.read_bytes().replace(b"\n", b"\r\n") + b"#9 999\n")
    check(LangDir("data/lang"))
    check(GraphDir(GRAPH))
    assert not caplog.text


def test_without_the_models_phone_list_its_topology_tells(caplog):
    Path("exp/tri3/phones.txt").unlink()
    rewrite("data/lang/phones/silence.csl", "20:21:22:23:24\n")
    check(LangDir("data/lang"))
    assert "only phones that have the HMM of speech" in caplog.text
    rewrite("data/lang/phones/silence.csl", "1:2:500\n")
    with pytest.raises(InputError, match=r"silence\.csl.* has no phone 500"):
        check(LangDir("data/lang"))
    rewrite(PHONES, PHONES.read_text() + "NEW 500\n")
    with pytest.raises(InputError, match="other phone ids than the model"):
        check(LangDir("data/lang"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("num_pdfs", lambda _: b"7\n", "num_pdfs does not give"),
        ("disambig_tid.int", lambda _: b"1225\n1226\n", "does not follow on from 1222"),
        ("HCLG.fst", lambda _: Path("exp/tri2/graph/HCLG.fst").read_bytes(), "transition-ids in"),
        ("HCLG.fst", lambda b: b[:-9], "cut short"),
        ("HCLG.fst", lambda b: b"", "cut short"),
        ("words.txt", lambda b: b"<eps> 0\nA 1\n", "is not in exp/tri3/graph/words.txt"),
        ("phones.txt", lambda b: b.replace(b"_B ", b"_X "), "not compatible"),
    ],
)
def test_each_sign_of_another_models_graph_is_enough(name, content, message):
    rewrite(GRAPH / name, content((GRAPH / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        check(GraphDir(GRAPH))


@pytest.mark.parametrize(("graph", "model"), [("tri2", "tri3"), ("tri3", "tri2")])
def test_the_arcs_alone_tell_two_trees_apart(graph, model):
    for name in ("num_pdfs", "disambig_tid.int"):
        Path("exp", graph, "graph", name).unlink()
    ModelDir(f"exp/{graph}").checked(GraphDir(f"exp/{graph}/graph"))
    with pytest.raises(InputError, match="is not a graph for"):
        ModelDir(f"exp/{model}").checked(GraphDir(f"exp/{graph}/graph"))


def test_the_arcs_are_those_that_openfst_prints_in_either_form():
    shutil.copy(GRAPH / "HCLG.fst", "const.fst")
    script = "fstconvert --fst_type=vector const.fst vector.fst; fstprint const.fst"
    lines = map(str.split, shell(script, "fstconvert", "fstprint").stdout.splitlines())
    expected = sorted([*map(int, fields[:4])] for fields in lines if len(fields) >= 4)
    for name in ("const.fst", "vector.fst"):
        fst = read_graph(Path(name))
        arcs = ragged.row_numbers(fst.offsets), fst.targets, fst.inputs, fst.outputs
        assert sorted(np.column_stack(arcs).tolist()) == expected


def test_a_damaged_graph_gives_arcs_or_a_message():
    random, whole = np.random.default_rng(0), (GRAPH / "HCLG.fst").read_bytes()
    outcomes = set()
    for kind in (b"\5\0\0\0const", b"\6\0\0\0vector") * 100:
        data = bytearray(whole[:4] + kind + whole[13:])
        data[random.integers(120)] = random.integers(256)
        Path("fst").write_bytes(data)
        try:
            outcomes.add(type(read_graph(Path("fst"))))
        except InputError as error:
            outcomes.add(type(error))
    assert outcomes == {Fst, UnknownFstError, InputError}
