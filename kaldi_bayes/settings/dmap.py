"""Discriminative MAP transforms."""

from dataclasses import dataclass

from kaldi_bayes.options import Options


@dataclass(frozen=True)
class DmapOptions(Options):
    """Discriminative MAP transforms."""
