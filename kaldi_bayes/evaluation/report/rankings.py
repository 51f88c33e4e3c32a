"""What N-best lists show: WER against N, posterior entropy and log ratios (Shannon, 2008)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from kaldi_bayes.evaluation.wer import Scorer, Words

_ENTROPY_HYPOTHESES, _ENTROPY_BINS = 5, 8


@dataclass(frozen=True)
class Ranked:
    """One system's best hypotheses for one utterance, best first."""

    words: Sequence[Words]
    posteriors: Sequence[float]
    loglikes: Sequence[float]  # Unscaled acoustic scores.

    @cached_property
    def ranks(self) -> dict[Words, int]:
        """Each hypothesis's first place in the list. A filter on words can make two the same."""
        return {words: rank for rank, words in reversed(list(enumerate(self.words)))}


def wer_against_n(
    scorer: Scorer, keys: Sequence[str], systems: Sequence[Sequence[Ranked]], words: int, most: int
) -> dict[str, Any]:
    """Return two (systems, sizes) tables of WER, for lists of up to `most` hypotheses.

    In "rescored", each system chooses from the first system's list; if it has none of those
    hypotheses, the first of them stands. In "oracle", the reference chooses from each one's own.
    """
    longest = min(most, max(len(each.words) for system in systems for each in system))
    steps = (step * 10**power for power in range(len(str(longest))) for step in (1, 2, 5))
    sizes = sorted({size for size in steps if size < longest} | {longest})
    rescored, oracle = np.zeros((2, len(systems), len(sizes)))
    for key, *listed in zip(keys, *systems, strict=True):
        errors = [[sum(scorer.edits(key, each)) for each in own.words] for own in listed]
        for index, own in enumerate(listed):
            ranks = [own.ranks.get(each, math.inf) for each in listed[0].words]
            rescored[index] += [errors[0][ranks.index(min(ranks[:size]))] for size in sizes]
            oracle[index] += [min(errors[index][:size]) for size in sizes]
    return {
        "n": sizes,
        "rescored": (100 * rescored / words).tolist(),
        "oracle": (100 * oracle / words).tolist(),
    }


def entropies(systems: Sequence[Sequence[Ranked]], most: int) -> dict[str, Any]:
    """Return histograms of the entropy, in nats, of each posterior over the best few (fig. 7.2)."""
    size = min(most, _ENTROPY_HYPOTHESES)
    edges = np.linspace(0, math.log(max(size, 2)), _ENTROPY_BINS + 1)
    counts, means = [], []
    for system in systems:
        tops = (np.array(each.posteriors[:size]) + np.finfo(float).tiny for each in system)
        values = np.array([special.entr(top / top.sum()).sum() for top in tops])
        counts.append(np.histogram(np.clip(values, 0, edges[-1]), edges)[0].tolist())
        means.append(float(values.mean()))
    return {"hypotheses": size, "edges": edges.tolist(), "counts": counts, "mean": means}


def log_ratios(baseline: Sequence[Ranked], system: Sequence[Ranked]) -> dict[str, Any]:
    """Return percentiles 0 to 100 of the gain in acoustic score on shared hypotheses (fig. 7.1)."""
    gains = [
        new.loglikes[rank] - old.loglikes[old.ranks[words]]
        for old, new in zip(baseline, system, strict=True)
        for words, rank in new.ranks.items()
        if words in old.ranks
    ]
    percentiles = np.percentile(gains, range(101)).round(3).tolist() if gains else []
    return {"hypotheses": len(gains), "percentiles": percentiles}
