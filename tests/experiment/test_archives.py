import json
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.archives import index_job_archives, job_archives
from kaldi_bayes.io import INT_VECTOR, LATTICE, MATRIX, read_archive
from kaldi_bayes.jobs.specs import decode, encode
from tests.conftest import rewrite

TRI3, SCRATCH = Path("exp/tri3"), Path("scratch")


@pytest.mark.parametrize(
    ("directory", "pattern", "codec", "view"),
    [
        (TRI3, "ali.JOB.gz", INT_VECTOR, np.asarray),
        (TRI3, "trans.JOB", MATRIX, np.asarray),
        (TRI3 / "decode_test", "lat.JOB.gz", LATTICE, lambda lattice: lattice.tids),
    ],
)
def test_reading_by_key_agrees_with_reading_in_order(toy, directory, pattern, codec, view):
    paths = [directory / pattern.replace("JOB", job) for job in "12"]
    expected = {key: value for path in paths for key, value in read_archive(path, codec)}
    index = index_job_archives(directory, pattern, codec, SCRATCH)
    with decode(json.loads(json.dumps(encode(index)))).open(codec) as archives:
        assert list(archives) == list(expected)
        assert "absent" not in archives
        for key in np.random.default_rng(0).permutation(list(expected))[:20]:
            np.testing.assert_array_equal(view(archives[key]), view(expected[key]))
    index.remove()
    assert not list(SCRATCH.iterdir())


def test_an_index_changes_exactly_when_its_archives_do(toy):
    first = index_job_archives(TRI3, "ali.JOB.gz", INT_VECTOR, SCRATCH)
    assert index_job_archives(TRI3, "ali.JOB.gz", INT_VECTOR, SCRATCH) == first
    rewrite(TRI3 / "ali.2.gz", "new 4 5\n")
    second = index_job_archives(TRI3, "ali.JOB.gz", INT_VECTOR, SCRATCH)
    assert second != first
    with second.open(INT_VECTOR) as archives:
        assert archives["new"].tolist() == [4, 5]


def test_a_key_in_two_archives_is_refused_and_leaves_no_scratch(toy):
    rewrite(TRI3 / "ali.2.gz", "tr00-00 4 5\n")
    with pytest.raises(InputError, match=r"ali\.2\.gz: the key tr00-00 is also in .*ali\.1\.gz"):
        index_job_archives(TRI3, "ali.JOB.gz", INT_VECTOR, SCRATCH)
    assert not list(SCRATCH.iterdir())


def test_num_jobs_decides_which_archives_count(toy):
    rewrite(TRI3 / "num_jobs", "1\n")
    assert job_archives(TRI3, "trans.JOB") == [TRI3 / "trans.1"]
    rewrite(TRI3 / "num_jobs", "3\n")
    with pytest.raises(InputError, match=r"trans\.3: no such file"):
        job_archives(TRI3, "trans.JOB")
    (TRI3 / "num_jobs").unlink()
    assert len(job_archives(TRI3, "trans.JOB")) == 2
