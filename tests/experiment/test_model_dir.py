from pathlib import Path

import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.model_dir import ModelDir

TRI2, TRI3, NEW = Path("exp/tri2"), Path("exp/tri3"), Path("exp/new")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_copy_holds_real_files_equal_to_the_sources(toy):
    ModelDir(TRI3).copy_to(NEW)
    assert contents(NEW) == contents(TRI3)
    assert not any(path.is_symlink() for path in NEW.iterdir())


def test_a_second_copy_removes_stale_files_and_keeps_ours(toy):
    ModelDir(TRI3).copy_to(NEW)
    (NEW / "prior").write_bytes(b"ours")
    ModelDir(TRI2).copy_to(NEW)
    assert contents(NEW) == {**contents(TRI2), "prior": b"ours"}


def test_files_that_the_caller_writes_are_left_alone(toy):
    ModelDir(TRI3).copy_to(NEW)
    ModelDir(TRI2).copy_to(NEW, without=["ali.*.gz"])
    assert contents(NEW)["ali.1.gz"] == contents(TRI3)["ali.1.gz"]
    assert contents(NEW)["tree"] == contents(TRI2)["tree"]


def test_an_input_is_refused_as_output_under_any_name(toy):
    NEW.symlink_to("tri2")
    check_separate(TRI3, TRI2, None)
    with pytest.raises(InputError, match="also the input exp/tri2"):
        ModelDir(TRI2).copy_to(NEW)
    with pytest.raises(InputError, match="also the input"):
        check_separate(Path("exp/absent/../tri3"), TRI2, TRI3)


def test_a_source_that_links_into_the_output_loses_nothing(toy):
    ModelDir(TRI2).copy_to(NEW)
    (TRI2 / "tree").unlink()
    (TRI2 / "tree").symlink_to("../new/tree")
    with pytest.raises(InputError, match="link into the output"):
        ModelDir(TRI2).copy_to(NEW)
    assert contents(NEW) == contents(TRI2)


def test_a_directory_without_a_model_is_refused(toy):
    with pytest.raises(InputError, match=r"no final\.mdl"):
        ModelDir(Path("data/test")).copy_to(NEW)
