"""What `train-prior` does."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaldi_bayes.api.checks import path_of
from kaldi_bayes.api.signatures import TRAIN_PRIOR
from kaldi_bayes.jobs import whole_run
from kaldi_bayes.stages.training import train_prior as stage

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from kaldi_bayes.api.keywords import TrainPriorKeywords


@TRAIN_PRIOR.shown
def train_prior(
    data_dir: str | Path,
    lang_dir: str | Path,
    ali_dir: str | Path,
    exp_dir: str | Path,
    **options: Unpack[TrainPriorKeywords],
) -> None:
    """Write `exp_dir`: a copy of the system in `ali_dir`, with priors learnt from `data_dir`.

    This is the command `train-prior`, with its options, jobs and logs. So `ali_dir` needs no
    alignments if the data has transcripts, and it may be a decode directory.
    """
    parts: list[Any] = TRAIN_PRIOR.build(options)
    named = {"data_dir": data_dir, "lang_dir": lang_dir, "ali_dir": ali_dir, "exp_dir": exp_dir}
    arguments: list[Any] = [*(path_of(value, name) for name, value in named.items()), *parts]
    with whole_run("train-prior"):
        stage.train_prior(*arguments)
