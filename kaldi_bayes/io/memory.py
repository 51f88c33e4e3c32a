"""How much memory a job can have."""

from kaldi_bayes.system import most_memory

__all__ = ["most_memory"]
