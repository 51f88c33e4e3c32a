"""The `score` stage."""

from pathlib import Path

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import ScoringOptions
from kaldi_bayes.stages.scoring.grid import score_directory


def score(
    data_dir: Path, lang_dir: Path, decode_dir: Path, options: ScoringOptions, jobs: JobOptions
) -> None:
    """Score a decode directory, and print the best result if there is a `text`."""
    data, lang, decode = DataDir(data_dir), LangDir(lang_dir), DecodeDir(decode_dir)
    if best := score_directory(data, lang, decode, options.grid, jobs):
        print(best.line)
