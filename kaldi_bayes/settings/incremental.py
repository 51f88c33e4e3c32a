"""How `--block=incremental` carries a speaker's history."""

from dataclasses import dataclass

from kaldi_bayes.options import Options


@dataclass(frozen=True)
class IncrementalOptions(Options):
    """How `--block=incremental` carries a speaker's history."""
