import numpy as np
import pytest

from kaldi_bayes import io
from kaldi_bayes.errors import InputError


@pytest.mark.parametrize("name", ["ali.1", "ali.1.gz"])
def test_records_come_out_in_the_order_of_their_keys_bytes(tmp_path, name):
    keys = ["b", "é", "a-10", "\udcff", "a-9", "B", "\U0001f600"]
    with io.sorted_archive(tmp_path / name, io.INT_VECTOR) as write:
        for size, key in enumerate(keys):
            write(key, np.arange(size))
    found = [(key, len(ids)) for key, ids in io.read_archive(tmp_path / name, io.INT_VECTOR)]
    assert found == [(keys[size], size) for size in (5, 2, 4, 0, 1, 6, 3)]


@pytest.mark.parametrize("key", ["a", "two words"])
def test_a_bad_key_leaves_no_file(tmp_path, key):
    archive = io.sorted_archive(tmp_path / "ali.1", io.INT_VECTOR)
    with pytest.raises(InputError, match=repr(key)), archive as write:
        write("a", np.arange(2))
        write(key, np.arange(2))
    assert list(tmp_path.iterdir()) == []
