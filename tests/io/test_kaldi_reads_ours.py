"""Kaldi's own programs read what we write. Each test skips unless its program is on PATH."""

import subprocess

import pytest

from kaldi_bayes import io as kio
from tests.conftest import need_kaldi
from tests.io.helpers import assert_same, load, make_lattice, tiny_model

pytestmark = pytest.mark.parametrize("binary", [True, False])


def kaldi(program, *arguments):
    need_kaldi(program)
    subprocess.run([program, *map(str, arguments)], check=True)


@pytest.mark.parametrize(
    ("program", "name", "codec"),
    [
        ("copy-feats", "feats_raw.ark", kio.MATRIX),
        ("copy-int-vector", "nbest_ali.ark", kio.INT_VECTOR),
        ("copy-post", "post.ark", kio.POSTERIOR),
        ("lattice-copy", "lat.ark", kio.LATTICE),
    ],
)
def test_kaldi_copies_our_tables_through_our_scp(golden, tmp_path, binary, program, name, codec):
    table = load(golden / name, codec)
    if program == "lattice-copy":
        table["empty"] = make_lattice([], 0, -1)
    with kio.TableWriter.to_file(tmp_path / "ark", codec, tmp_path / "scp", binary) as writer:
        for key, value in table.items():
            writer.write(key, value)
    kaldi(program, f"scp:{tmp_path}/scp", f"ark:{tmp_path}/copy")
    assert_same(load(tmp_path / "copy", codec), load(tmp_path / "ark", codec))


def test_kaldi_finds_the_same_best_paths_in_our_lattices(golden, tmp_path, binary):
    with kio.TableWriter.to_file(tmp_path / "lat.gz", kio.LATTICE, binary=binary) as writer:
        for record in kio.read_archive(golden / "lat.ark", kio.LATTICE):
            writer.write(*record)
    tables = [f"ark:gunzip -c {tmp_path}/lat.gz|", f"ark:{tmp_path}/words", f"ark:{tmp_path}/ali"]
    kaldi("lattice-best-path", "--acoustic-scale=0.1", *tables)
    for name in ("words", "ali"):
        expected = load(golden / f"best_{name}.txt", kio.INT_VECTOR)
        assert_same(load(tmp_path / name, kio.INT_VECTOR), expected)


def test_kaldi_copies_our_models_and_trees(golden, tmp_path, binary):
    for program, codec, value in [
        ("gmm-copy", kio.GMM_MODEL, kio.read_object(golden / "mono.mdl", kio.GMM_MODEL)),
        ("gmm-copy", kio.GMM_MODEL, tiny_model(self_loop_class=1)),
        ("copy-tree", kio.TREE, kio.read_object(golden / "tri2.tree.txt", kio.TREE)),
    ]:
        kio.write_object(tmp_path / "ours", codec, value, binary)
        kaldi(program, tmp_path / "ours", tmp_path / "copy")
        assert_same(kio.read_object(tmp_path / "copy", codec), value)
