"""Bayesian speaker adaptation for Kaldi GMM systems.

The names here are the public Python interface. The modules below may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from kaldi_bayes.errors import InputError, UtteranceError

if TYPE_CHECKING:
    from kaldi_bayes.api import NormalWishart, Rescorer, SpeakerState

__all__ = ["InputError", "NormalWishart", "Rescorer", "SpeakerState", "UtteranceError"]


def __getattr__(name: str) -> object:  # NumPy and Numba load on first use, so that --help is quick.
    if name in __all__:
        return getattr(import_module("kaldi_bayes.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
