"""Bayesian speaker adaptation for Kaldi GMM systems.

The names here are the public Python interface. The modules below may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from kaldi_bayes.errors import InputError, UtteranceError

if TYPE_CHECKING:
    from kaldi_bayes.api import (
        Aligner,
        Alignment,
        Decoder,
        Features,
        Lattice,
        MllrStats,
        Model,
        NBest,
        NormalWishart,
        Occupancies,
        Rescorer,
        Segment,
        SpeakerState,
        TransformDistribution,
        forward_backward,
        mllr_stats,
        read_alignments,
        read_features,
        read_lattices,
        read_model,
        read_nbest,
        read_prior,
        read_transforms,
        read_words,
        train_prior,
        write_lattices,
    )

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
