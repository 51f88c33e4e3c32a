import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes.errors import InputError
from kaldi_bayes.jobs import choose_num_jobs, split_speakers
from kaldi_bayes.settings.jobs import JobOptions


def speakers(sizes):
    return {f"s{i:02}": [f"s{i:02}-{j:02}" for j in range(size)] for i, size in enumerate(sizes)}


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 30), min_size=1, max_size=20), st.data())
def test_jobs_are_non_empty_runs_of_all_speakers(sizes, data):
    num_jobs = data.draw(st.integers(1, len(sizes)))
    jobs = split_speakers(speakers(sizes), num_jobs)
    assert len(jobs) == num_jobs
    assert all(jobs)
    assert [speaker for job in jobs for speaker in job] == list(speakers(sizes))


def test_a_talkative_speaker_gets_a_job_alone():
    assert split_speakers(speakers([9, 1, 1, 1]), 2) == [["s00"], ["s01", "s02", "s03"]]


@pytest.mark.skipif(not shutil.which("split_scp.pl"), reason="needs Kaldi's utils on PATH")
def test_the_split_is_kaldis(tmp_path):
    rng, table = np.random.default_rng(0), tmp_path / "utt2spk"
    for _ in range(30):
        spk2utt = speakers(rng.integers(1, 30, size=rng.integers(8, 25)))
        table.write_text("".join(f"{u} {s}\n" for s, utts in spk2utt.items() for u in utts))
        parts = [tmp_path / str(index) for index in range(rng.integers(1, 9))]
        subprocess.run(["split_scp.pl", f"--utt2spk={table}", table, *parts], check=True)
        theirs = [sorted(set(part.read_text().split()[1::2])) for part in parts]
        assert split_speakers(spk2utt, len(parts)) == theirs


def test_more_jobs_than_speakers_are_refused():
    with pytest.raises(InputError, match="2 speakers into 3 jobs"):
        split_speakers(speakers([1, 1]), 3)


@pytest.mark.parametrize(("nj", "expected"), [(0, 4), (3, 3), (99, 10)])
def test_the_users_job_count_wins_up_to_the_limit(nj, expected):
    assert choose_num_jobs(JobOptions(nj=nj), most=10, usual=4) == expected
