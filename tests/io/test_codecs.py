"""What holds for every codec, and for the simple ones against Kaldi's files."""

import struct
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from kaldi_bayes import io as kio
from kaldi_bayes.errors import InputError
from tests.io.helpers import SAMPLES, TINY_LATTICE, assert_same, decode, load

every_codec = pytest.mark.parametrize("name", SAMPLES)
both_modes = pytest.mark.parametrize("binary", [True, False])


@every_codec
@both_modes
def test_an_object_survives_a_round_trip_one_byte_at_a_time(name, binary):
    codec = getattr(kio, name)
    assert_same(decode(codec.encode(SAMPLES[name], binary), codec, chunk=1), SAMPLES[name])


@every_codec
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_text_archive_saved_on_windows_reads_the_same(name, encoding, tmp_path):
    codec = getattr(kio, name)
    record = codec.encode(SAMPLES[name], False).decode()
    text = f"abc {record}\n\ndéf\t{record}".replace("\n", "\r\n")
    (tmp_path / "ark").write_bytes(text.encode(encoding))
    assert_same(load(tmp_path / "ark", codec), {"abc": SAMPLES[name], "déf": SAMPLES[name]})


@every_codec
def test_a_binary_object_cut_anywhere_is_an_error(name):
    codec = getattr(kio, name)
    data = codec.encode(SAMPLES[name])
    for size in range(1, len(data)):
        with pytest.raises(InputError):
            decode(data[:size], codec)


@every_codec
@both_modes
def test_an_archive_of_another_type_is_an_error(name, binary, tmp_path):
    with kio.TableWriter.to_file(tmp_path / "ark", getattr(kio, name), binary=binary) as writer:
        writer.write("utt", SAMPLES[name])
    alike = []
    if not binary:  # As text, a vector is a one-row matrix, and "[ 1 0.1 ]" is also a posterior.
        alike += [{"VECTOR", "MATRIX"}, {"VECTOR", "POSTERIOR"}]
    for other in SAMPLES.keys() - {name}:
        if {name, other} not in alike:
            with pytest.raises(InputError, match=r"ark, (after )?key "):
                load(tmp_path / "ark", getattr(kio, other))


@every_codec
@both_modes
def test_a_damaged_object_is_refused_or_can_be_written_again(name, binary):
    codec, rng = getattr(kio, name), np.random.default_rng(0)
    refused = 0
    for _ in range(100):
        data = bytearray(codec.encode(SAMPLES[name], binary))
        data[rng.integers(len(data))] = rng.choice([0, 1, 10, 32, 45, 57, 127, 255])
        value = None
        with suppress(InputError):
            value = decode(data, codec)
        if value is None:
            refused += 1
        else:
            decode(codec.encode(value), codec)
    assert refused


HUGE, LARGE = b"\4\xff\xff\xff\x7f", b"\4\0\0\0\x08"
LATTICE_HEADER = kio.LATTICE.encode(TINY_LATTICE)[:50]


@pytest.mark.parametrize(
    ("codec", "data"),
    [
        (kio.MATRIX, b"\0BFM " + HUGE + HUGE),
        (kio.MATRIX, b"\0BFM " + LARGE + b"\4\1\0\0\0"),
        (kio.MATRIX, b"\0BFM " + HUGE + b"\4\0\0\0\0"),
        (kio.MATRIX, b"\0BCM " + struct.pack("<ffii", 0, 1, 1 << 30, 1 << 30)),
        (kio.VECTOR, b"\0BDV \4\xff\xff\xff\xff"),
        (kio.INT_VECTOR, b"\0B" + LARGE),
        (kio.POSTERIOR, b"\0B" + LARGE + LARGE),
        (kio.LATTICE, LATTICE_HEADER + struct.pack("<qqq", 0, 1 << 60, 0)),
        (kio.LATTICE, LATTICE_HEADER + struct.pack("<qqqffiq", 0, 1, 0, 0, 0, 0, -1)),
        (kio.LATTICE, LATTICE_HEADER + struct.pack("<qqqffiq", 0, 1, 0, 0, 0, -5, 0)),
        (kio.LATTICE, b"\n0 2000000000 1 0,0,\n\n"),
        (kio.TREE, b"ContextDependency 3 1 ToPdf SE 0 [ 2000000000 ] { CE 0 CE 1 }"),
    ],
)
def test_an_absurd_size_is_refused_without_allocating_it(codec, data):
    tracemalloc.start()
    try:
        with pytest.raises(InputError):
            decode(data, codec)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("error")
def test_a_double_too_large_for_a_float_becomes_infinite_without_a_warning():
    value = decode(b"\0B\x08" + struct.pack("<d", 1e60), kio.FLOAT)
    assert kio.FLOAT.encode(value, False) == b"inf \n"


def test_a_pickled_record_is_refused():
    with pytest.raises(InputError, match="expected a matrix, but found 'PKL"):
        decode(b"PKL\x80\x04N.", kio.MATRIX)


@pytest.mark.parametrize("method", [2, 3, 5])
def test_compressed_matrices_expand_as_in_kaldi(golden, method):
    ours = load(golden / f"feats_compressed{method}.ark", kio.MATRIX)
    assert_same(ours, load(golden / f"feats_decompressed{method}.ark", kio.MATRIX), atol=3e-5)
    assert ours["te00-00"].dtype == np.float32


def test_kaldis_empty_compressed_matrix_does_not_spoil_the_next_record(tmp_path):
    (tmp_path / "ark").write_bytes(b"a \0BCM " + bytes(20) + b"b [ 1 ]\n")
    assert_same(load(tmp_path / "ark", kio.MATRIX), {"a": np.ones((0, 0)), "b": np.ones((1, 1))})


@pytest.mark.parametrize(
    ("stem", "codec"),
    [
        ("feats_raw", kio.MATRIX),
        ("nbest_ali", kio.INT_VECTOR),
        ("nbest_words", kio.INT_VECTOR),
        ("nbest_ac_cost", kio.FLOAT),
        ("nbest_lm_cost", kio.FLOAT),
        ("post", kio.POSTERIOR),
    ],
)
def test_kaldis_text_and_binary_agree_and_we_write_its_bytes(golden, tmp_path, stem, codec):
    table = load(golden / f"{stem}.ark", codec)
    assert_same(table, load(golden / f"{stem}.txt", codec), rtol=1e-6)
    with kio.TableWriter.to_file(tmp_path / "ark", codec) as writer:
        for key, value in table.items():
            writer.write(key, value)
    assert (tmp_path / "ark").read_bytes() == (golden / f"{stem}.ark").read_bytes()


def test_text_integer_vectors_may_be_empty_tabbed_or_unterminated(tmp_path):
    (tmp_path / "ark").write_bytes(b"a\nb \n1\t1\t2\r2 3")
    table = {key: list(value) for key, value in load(tmp_path / "ark", kio.INT_VECTOR).items()}
    assert table == {"a": [], "b": [], "1": [1, 2], "2": [3]}


@pytest.mark.parametrize("field", ["1_0", "1.5", "4294967296", "9" * 30, "x"])
def test_a_bad_integer_is_named(field):
    with pytest.raises(InputError, match=field):
        decode(f"1 {field} 2\n".encode(), kio.INT_VECTOR)


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(arrays(st.sampled_from(["f4", "f8"]), array_shapes(min_dims=2, max_dims=2)))
def test_matrices_keep_their_precision(matrix):
    back = decode(kio.MATRIX.encode(matrix), kio.MATRIX)
    assert back.dtype == matrix.dtype
    assert_same(back, matrix)
    if matrix.dtype == np.float32:
        assert_same(decode(kio.MATRIX.encode(matrix, False), kio.MATRIX), matrix)


def test_compressed_matrices_read_under_python_optimise_without_heavy_imports(golden):
    code = (
        "import sys; from kaldi_bayes import io;"
        "print([name for name in ('kaldiio', 'numba', 'scipy') if name in sys.modules]);"
        "print(next(io.read_archive(sys.argv[1], io.MATRIX))[1].shape)"
    )
    command = [sys.executable, "-O", "-c", code, golden / "feats_compressed2.ark"]
    assert subprocess.check_output(command, text=True) == "[]\n(224, 13)\n"
