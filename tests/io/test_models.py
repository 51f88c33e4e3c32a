"""Acoustic models, decision trees and regression trees."""

import dataclasses
import itertools
import re

import numpy as np
import pytest

from kaldi_bayes import io as kio
from kaldi_bayes.errors import InputError
from tests.io.helpers import TINY_TREE, assert_same, decode, load, tiny_model


def test_kaldis_text_and_binary_models_agree(golden):
    binary = kio.read_object(golden / "mono.mdl", kio.GMM_MODEL)
    assert_same(binary, kio.read_object(golden / "mono.mdl.txt", kio.GMM_MODEL), rtol=1e-6)


def test_a_rewritten_model_differs_from_kaldis_only_by_rounding_in_gconsts(golden):
    theirs = (golden / "mono.mdl").read_bytes()
    ours = kio.GMM_MODEL.encode(decode(theirs, kio.GMM_MODEL))
    gconsts = re.compile(rb"<GCONSTS> FV .{5}(.*?)<WEIGHTS>", re.DOTALL)
    assert gconsts.sub(b"", ours) == gconsts.sub(b"", theirs)
    values = [np.frombuffer(b"".join(gconsts.findall(data)), "<f4") for data in (ours, theirs)]
    assert len(values[0]) > 100
    assert_same(*values, rtol=1e-5)


def test_tuples_are_those_that_show_transitions_lists(golden, toy):
    tuples = kio.read_object("exp/tri2/final.mdl", kio.GMM_MODEL).transitions.tuples
    phones = kio.read_symbols("data/lang/phones.txt")
    listed = re.findall(
        r"phone = (\S+) hmm-state = (\d+) pdf = (\d+)",
        (golden / "tri2.transitions.txt").read_text(),
    )
    assert [(phones[p], str(state), str(pdf)) for p, state, pdf, _ in tuples] == listed


@pytest.mark.parametrize(
    ("rest", "name"),
    [
        (b"<Nnet3> ", "nnet3"),
        (b"<Nnet> ", "nnet2"),
        (b"<SGMM> ", "SGMM"),
        (b"<DIMENSION> \4\2\0\0\0<NUMPDFS> \4\1\0\0\0<FullGMM> ", "full-covariance"),
        (b"", "no GMMs"),
    ],
)
def test_other_kinds_of_model_are_refused_by_name(rest, name):
    transitions = kio.GMM_MODEL.encode(tiny_model()).partition(b"<DIMENSION>")[0]
    with pytest.raises(InputError, match=name):
        decode(transitions + rest, kio.GMM_MODEL)


def test_a_model_with_nan_is_never_written(tmp_path):
    gmms = tiny_model().gmms
    gmms = dataclasses.replace(gmms, inv_vars=gmms.inv_vars * [[1], [1], [np.nan]])
    with pytest.raises(InputError, match="gmms: pdf 1"):
        kio.write_object(tmp_path / "gmms", kio.DIAG_GMMS, gmms)
    assert not list(tmp_path.iterdir())


def test_map_adapted_gmms_keep_the_models_variances(golden, toy):
    adapted = load(golden / "train_map_tau10.ark", kio.DIAG_GMMS)["tr00"]
    gmms = kio.read_object("exp/tri2/final.mdl", kio.GMM_MODEL).gmms
    assert_same(adapted.inv_vars, gmms.inv_vars, rtol=1e-5)


def test_mllr_transforms_read_as_kaldi_printed_them(golden):
    mllr = load(golden / "train_mllr.txt", kio.REGTREE_MLLR)["tr00"]
    assert mllr.xforms.shape == (1, 40, 41)
    assert mllr.xforms[0, 1, 1] == np.float32(1.040518)
    assert mllr.bclass2xforms.tolist() == [0]


@pytest.mark.parametrize(
    ("name", "codec"), [("mono.tree", kio.TREE), ("global.regtree", kio.REGRESSION_TREE)]
)
def test_trees_are_rewritten_byte_for_byte(golden, name, codec):
    assert codec.encode(kio.read_object(golden / name, codec)) == (golden / name).read_bytes()


def test_kaldis_text_tree_gives_its_binary_one(golden, toy):
    tree = kio.read_object(golden / "tri2.tree.txt", kio.TREE)
    assert kio.TREE.encode(tree) == (toy / "exp/tri2/tree").read_bytes()


def test_the_tree_gives_the_pdfs_that_the_transition_model_lists(toy):
    tree = kio.read_object("exp/tri2/tree", kio.TREE)
    model = kio.read_object("exp/tri2/final.mdl", kio.GMM_MODEL).transitions
    for phone in (34, 39, 51, 87):
        contexts = itertools.product(range(118), [phone], range(118))
        found = {(state, tree.pdf(context, state)) for context in contexts for state in range(3)}
        assert found == {(state, pdf) for p, state, pdf, _ in model.tuples.tolist() if p == phone}


def test_a_phone_outside_the_tree_has_no_pdf():
    tree = decode(TINY_TREE, kio.TREE)
    assert [tree.pdf([left, 2, 1], 0) for left in range(3)] == [1, 2, 1]
    for phone in (0, 3):
        with pytest.raises(InputError, match="no pdf"):
            tree.pdf([1, phone, 1], 0)


def test_a_very_deep_tree_needs_no_recursion():
    nodes = b"SE 0 [ 1 ] { CE 0 " * 3000 + b"CE 1 " + b"} " * 3000
    tree = decode(b"ContextDependency 1 0 ToPdf " + nodes + b"EndContextDependency", kio.TREE)
    assert decode(kio.TREE.encode(tree), kio.TREE).pdf([2], 0) == 1
