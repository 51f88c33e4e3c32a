import io
import zipfile

import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.io import load_arrays, save_arrays
from kaldi_bayes.io.container import parse_arrays

ARRAYS = {
    "fortran": np.arange(6.0).reshape(2, 3).T,
    "scalar": np.array(3, "i4"),
    "empty": np.zeros((0, 2), "f4"),
    "flags": np.array([True, False]),
    "names": np.array(["zoë", "b"]),
}


@pytest.fixture
def path(tmp_path):
    save_arrays(tmp_path / "file", "prior", 2, {"dim": np.int64(3), "spk": "\udce9"}, ARRAYS)
    return tmp_path / "file"


def test_arrays_come_back_exactly_and_numpy_reads_them_too(path):
    version, meta, arrays = load_arrays(path, "prior", 3)
    assert (version, meta, arrays.keys()) == (2, {"dim": 3, "spk": "\udce9"}, ARRAYS.keys())
    with np.load(path) as plain:
        for name, array in ARRAYS.items():
            np.testing.assert_array_equal(arrays[name], array, strict=True)
            np.testing.assert_array_equal(plain[name], array, strict=True)


def test_the_bytes_depend_on_neither_order_nor_time(path, monkeypatch):
    before = path.read_bytes()
    monkeypatch.setattr("time.time", lambda: 2e9)
    save_arrays(path, "prior", 2, {"spk": "\udce9", "dim": 3}, dict(reversed(ARRAYS.items())))
    assert path.read_bytes() == before


def test_the_wrong_kind_or_a_newer_version_is_explained(path):
    with pytest.raises(InputError, match="file: expected a file of kind 'stats', but this is 'pri"):
        load_arrays(path, "stats", 2)
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        load_arrays(path, "prior", 1)


@pytest.mark.parametrize(
    ("descr", "shape", "cause"), [("|O", (1,), "not a plain array"), ("<f8", (10**12,), "claims")]
)
def test_objects_and_absurd_shapes_are_refused(path, descr, shape, cause):
    with zipfile.ZipFile(path, "a") as archive, archive.open("bad.npy", "w") as member:
        header = {"descr": descr, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(InputError, match=cause):
        load_arrays(path, "prior", 2)


def test_a_cut_file_or_a_changed_value_is_an_error(path):
    data = path.read_bytes()
    changed = data.replace(np.float64(5).tobytes(), np.float64(6).tobytes())
    for damaged in [changed, *(data[:size] for size in range(0, len(data), 7))]:
        with pytest.raises(InputError, match="corrupt"):
            parse_arrays(io.BytesIO(damaged), "prior", 2)
