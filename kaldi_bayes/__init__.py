"""Bayesian speaker adaptation for Kaldi GMM systems.

The names here are the public Python interface. The modules below may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from kaldi_bayes.errors import InputError, UtteranceError

if TYPE_CHECKING:
    from kaldi_bayes.alignment.timing import Alignment, Segment
    from kaldi_bayes.api.aligner import Aligner
    from kaldi_bayes.api.decoder import Decoder
    from kaldi_bayes.api.distributions import TransformDistribution, read_prior
    from kaldi_bayes.api.features import Features, read_features
    from kaldi_bayes.api.hypotheses import Lattice, NBest
    from kaldi_bayes.api.models import Model, read_model
    from kaldi_bayes.api.rescorer import Rescorer
    from kaldi_bayes.api.speaker_state import SpeakerState
    from kaldi_bayes.api.statistics import MllrStats, Occupancies, forward_backward, mllr_stats
    from kaldi_bayes.api.tables import (
        read_alignments,
        read_lattices,
        read_nbest,
        read_transforms,
        read_words,
        write_lattices,
    )
    from kaldi_bayes.api.training import train_prior
    from kaldi_bayes.online.conjugate import NormalWishart
    from kaldi_bayes.recognition.transcribing import Word

__all__ = [
    "Aligner",
    "Alignment",
    "Decoder",
    "Features",
    "InputError",
    "Lattice",
    "MllrStats",
    "Model",
    "NBest",
    "NormalWishart",
    "Occupancies",
    "Rescorer",
    "Segment",
    "SpeakerState",
    "TransformDistribution",
    "UtteranceError",
    "Word",
    "forward_backward",
    "mllr_stats",
    "read_alignments",
    "read_features",
    "read_lattices",
    "read_model",
    "read_nbest",
    "read_prior",
    "read_transforms",
    "read_words",
    "train_prior",
    "write_lattices",
]

if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name):  # NumPy and Numba load on first use, so that --help is quick.
        if name in __all__:
            return getattr(import_module("kaldi_bayes.api"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})
