"""The searches and samplers of Shannon's dissertation."""

from dataclasses import dataclass

from kaldi_bayes.options import Options


@dataclass(frozen=True)
class SamplingOptions(Options):
    """The searches and samplers of Shannon's dissertation."""
