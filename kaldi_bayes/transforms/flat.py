"""Maximum likelihood as a flat prior, over as many entries as the data can fix."""

import numpy as np

from kaldi_bayes.arrays import Bools, Floats
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.space import free_entries, with_fixed
from kaldi_bayes.transforms.statistics import TransformStats

_FLATNESS = 1e-9  # The prior's precision, as a share of the data's.
_LEAST_EIGENVALUE = 1e-4  # Of G scaled to a unit diagonal; float32 is safe above it.


def flat_prior(
    stats: TransformStats, free: Bools, min_count: float
) -> tuple[TransformGaussian, list[str | None]]:
    """Return a prior under which MAP is ML, and what each class backed off to, or None.

    A class backs off from the `free` entries to "diagonal", "bias" and "identity". A structure
    needs a well-conditioned G, and the share of `min_count` frames that it has of a full
    transform's entries.
    """
    classes, dim, size = stats.k.shape
    smaller = [(name, free_entries(name, dim)) for name in ("diagonal", "bias")]
    ladder = [(None, free), *(step for step in smaller if step[1].sum() < free.sum())]
    chosen, outcomes = np.zeros(stats.k.shape, bool), []
    for c in range(classes):
        outcome: str | None = "identity"
        for name, entries in ladder:
            if stats.count[c] >= min_count * entries.mean() and _is_solvable(stats.G[c], entries):
                outcome, chosen[c] = name, entries
                break
        outcomes.append(outcome)
    precision = with_fixed(_FLATNESS * stats.G * np.eye(size), chosen)
    return TransformGaussian.of_rows(identity_transform(classes, dim), precision), outcomes


def _is_solvable(G: Floats, free: Bools) -> bool:
    G = with_fixed(G, free, 1.0)
    try:
        np.linalg.cholesky(G - _LEAST_EIGENVALUE * G * np.eye(G.shape[-1]))
    except np.linalg.LinAlgError:
        return False
    return True
