"""Specifiers, archives, scp files, pipes and atomic writing."""

import gzip
import os
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes import io as kio
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.io import INT_VECTOR, MATRIX, RandomAccessTable, TableWriter, read_table
from tests.io.helpers import assert_same, load

TABLE = {key: np.arange(20, dtype="f4").reshape(5, 4) + i for i, key in enumerate("aceg")}


@pytest.fixture(autouse=True)
def _work_in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KALDI_BAYES_NO_PIPES", "0")


def write(target, table=TABLE):
    with target if isinstance(target, TableWriter) else TableWriter(target, MATRIX) as writer:
        for key, value in table.items():
            writer.write(key, value)


@pytest.mark.parametrize(
    ("wspecifier", "rspecifier"),
    [
        ("ark:x", "ark,b,bg,ns,ncs,no,np:x"),
        ("t,ark,f:x", "o,s,cs,ark:cat x |"),
        ("ark,scp:x,y", "scp:y"),
        ("ark,scp,t,nf:x,| cat > y", "scp,p:cat y|"),
        ("ark:x.gz", "ark:gunzip -c x.gz|"),
        ("ark:| gzip -c > x", "ark:x"),
    ],
)
def test_a_table_reads_back_in_order_and_by_key(wspecifier, rspecifier):
    write(wspecifier)
    assert_same(dict(read_table(rspecifier, MATRIX)), TABLE)
    with RandomAccessTable(rspecifier, MATRIX) as table:
        assert "b" not in table
        assert "c" in table
        assert_same([table["c"], table.get("g")], [TABLE["c"], TABLE["g"]])
        with pytest.raises(UtteranceError, match="no entry for z"):
            table["z"]


def test_a_dash_is_standard_input_and_output():
    code = (
        "from kaldi_bayes.io import *\n"
        "with TableWriter('ark,t:-', INT_VECTOR) as writer:\n"
        "    for record in read_table('ark:-', INT_VECTOR): writer.write(*record)"
    )
    data = b"\xe9 " + INT_VECTOR.encode(np.array([1, 2]))
    assert subprocess.check_output([sys.executable, "-c", code], input=data) == b"\xe9 1 2 \n"


@pytest.mark.parametrize("specifier", ["x.ark", "ark,q:x", "scp,ark:x,y", "ark,scp:x", "t:x"])
def test_a_bad_specifier_is_refused(specifier):
    for open_table in (read_table, TableWriter):
        with pytest.raises(InputError, match=specifier):
            open_table(specifier, MATRIX)


def test_scp_alone_writes_each_object_where_the_file_says():
    Path("y").write_text("a a.mat\nc | cat > c.mat\n")
    write("scp,p:y")
    assert_same(kio.read_object("cat c.mat |", MATRIX), TABLE["c"])
    with pytest.raises(InputError, match="key e"):
        write("scp:y")


@pytest.mark.parametrize("name", ["a b,'c\".ark", "x:12", "| x |", "-"])
def test_plain_paths_are_never_parsed(name):
    write(TableWriter.to_file(name, MATRIX))
    assert_same(load(name, MATRIX), TABLE)
    kio.write_object(Path(name), MATRIX, TABLE["a"])
    assert_same(kio.read_object(Path(name), MATRIX), TABLE["a"])


def test_an_scp_file_may_point_to_a_path_with_spaces():
    write(TableWriter.to_file("it's a, b.ark", MATRIX, scp="a b.scp"))
    assert_same(dict(read_table(Path("a b.scp"), MATRIX)), TABLE)


def test_gzip_output_holds_no_name_or_time():
    write("ark:one.gz")
    write("ark:two.gz")
    assert Path("one.gz").read_bytes() == Path("two.gz").read_bytes()
    assert Path("one.gz").read_bytes()[4:8] == bytes(4)


def test_joined_gzip_files_read_as_one():
    big = np.zeros((1000, 100), "f4")
    Path("x").write_bytes(b"".join(gzip.compress(k + MATRIX.encode(big)) for k in (b"a ", b"b ")))
    assert_same(load("x", MATRIX), {"a": big, "b": big})


def test_a_gzip_file_cut_anywhere_or_with_a_bad_checksum_is_an_error():
    write("ark:x.gz")
    data = Path("x.gz").read_bytes()
    for damaged in [data[:size] for size in range(len(data))] + [data[:-8] + bytes(8)]:
        Path("x.gz").write_bytes(damaged)
        with pytest.raises(InputError, match=r"x\.gz"):
            load("x.gz", MATRIX)


@pytest.mark.parametrize("command", ["cat x; exit 3 |", "cat x missing | cat |"])
def test_a_failed_input_pipe_is_an_error(command):
    write("ark:x", {"a": TABLE["a"]})
    with pytest.raises(InputError, match="ended with status"):
        list(read_table(f"ark:{command}", MATRIX))
    kio.write_object("x", MATRIX, TABLE["a"])
    with pytest.raises(InputError, match="ended with status"):
        kio.read_object(command, MATRIX)


@pytest.mark.parametrize("command", ["| cat > x; exit 3", "| true"])
def test_a_failed_output_pipe_is_an_error(command):
    with pytest.raises(InputError, match="the command"):
        write(f"ark:{command}", {"a": np.zeros((1000, 100))})


def test_closing_a_table_early_ends_its_command():
    write("ark:x")
    with RandomAccessTable("ark:echo $$ > pid; cat x; exec sleep 60 |", MATRIX) as table:
        assert "a" in table
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("pid").read_text()), 0)


def test_forbidden_pipes_never_run():
    Path("y").write_text("a touch ran |\n")
    kio.forbid_pipes()
    for rspecifier in ("scp:y", "ark:touch ran |"):
        with pytest.raises(InputError, match="forbidden"):
            list(read_table(rspecifier, MATRIX))
    with pytest.raises(InputError, match="forbidden"):
        write("ark:| touch ran")
    assert os.listdir() == ["y"]


def test_an_interrupted_writer_leaves_the_old_file_and_nothing_else():
    Path("x").write_text("old")
    with pytest.raises(KeyboardInterrupt), TableWriter("ark,scp:x,y", MATRIX) as writer:
        writer.write("a", TABLE["a"])
        raise KeyboardInterrupt
    assert os.listdir() == ["x"]
    assert Path("x").read_text() == "old"


def test_a_link_is_replaced_rather_than_written_through():
    Path("input").write_text("old")
    Path("x").symlink_to("input")
    with kio.atomic_write("x") as file:
        file.write(b"new")
    assert (Path("input").read_text(), Path("x").read_text()) == ("old", "new")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("rows", [1, 10000])
def test_a_full_disk_is_a_clear_error(rows):
    with pytest.raises(InputError, match="/dev/full: cannot write: No space"):
        write("ark:/dev/full", {"a": np.zeros((rows, 4))})


@pytest.mark.parametrize("key", ["", "a b", "a\n"])
def test_a_key_that_could_not_be_read_back_is_refused(key):
    with pytest.raises(InputError, match="white space"):
        write("ark:x", {key: TABLE["a"]})


def test_ranges_include_both_ends_and_may_overshoot_the_rows_a_little():
    write("ark:x")
    Path("y").write_text("p x:2[1:2]\nq x:2[:,0:1]\nr x:2[3:7,2:3]\n")
    whole = TABLE["a"]
    expected = {"p": whole[1:3], "q": whole[:, :2], "r": whole[3:, 2:]}
    assert_same(dict(read_table("scp:y", MATRIX)), expected)


@pytest.mark.parametrize("ranges", ["0:8", "2:1", "5:6", "0:1,0:4", "-1:2", "1", ":,:,:", ""])
def test_a_bad_range_is_an_error_not_clipped(ranges):
    write("ark:x")
    Path("y").write_text(f"p x:2[{ranges}]\n")
    with pytest.raises(InputError, match="y, key p: the range"):
        list(read_table("scp:y", MATRIX))


def test_the_option_p_skips_bad_scp_entries_and_ends_a_cut_archive(caplog):
    write("ark:x")
    Path("y").write_text("bad gone:2\ngood x:2\n")
    assert list(dict(read_table("scp,p:y", MATRIX))) == ["good"]
    assert "bad" not in RandomAccessTable("scp,p:y", MATRIX)
    assert "gone does not exist" in caplog.text
    Path("x").write_bytes(Path("x").read_bytes()[:-1])
    assert list(dict(read_table("ark,p:x", MATRIX))) == ["a", "c", "e"]
    with pytest.raises(InputError, match="no such file"):
        list(read_table("ark,p:gone", MATRIX))


def test_keys_after_a_fault_never_seem_merely_missing():
    Path("x").write_text("a 1\nb x\nc 3\n")
    with RandomAccessTable("ark:x", INT_VECTOR) as table:
        for _ in range(2):
            with pytest.raises(InputError, match="x, key b"):
                table.get("c")


def test_an_unsorted_archive_can_be_read_in_any_order():
    write("ark:x", dict(reversed(TABLE.items())))
    with RandomAccessTable("ark:x", MATRIX) as table:
        assert_same({key: table[key] for key in TABLE}, TABLE)
    with pytest.raises(InputError, match="Remove the option s"):
        RandomAccessTable("ark,s:x", MATRIX).get("z")


def test_a_sorted_archive_keeps_nothing_that_it_has_passed():
    write("ark:x")
    with RandomAccessTable("ark,s,cs:x", MATRIX) as table:
        first = weakref.ref(table["a"])
        assert "f" not in table
        assert first() is None
        assert list(table._held) == ["g"]
        with pytest.raises(InputError, match="Remove the option cs"):
            table.get("c")


def test_an_index_gives_offsets_into_the_unzipped_copy(golden):
    data = (golden / "lat.ark").read_bytes()
    Path("x").write_bytes(gzip.compress(data))
    index = kio.index_archive("x", kio.LATTICE, "copy")
    assert Path("copy").read_bytes() == data
    with open("copy", "rb") as file:
        found = {key: kio.read_at(file, offset, kio.LATTICE) for key, offset in index.items()}
    assert_same(found, load("x", kio.LATTICE))


def test_an_index_refuses_duplicate_keys_and_leaves_no_copy():
    Path("x").write_text("a 1\nb 2\na 3\n")
    with pytest.raises(InputError, match="x: the key a appears twice"):
        kio.index_archive("x", INT_VECTOR, "copy")
    assert os.listdir() == ["x"]
