"""All that some speech says about its speaker. Its size does not grow with the speech."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.io.container import Arrays, prefixed, shaped_like, within
from kaldi_bayes.settings import constants
from kaldi_bayes.speaker.speaking_rate import SpeakingRate
from kaldi_bayes.transforms.statistics import Statistics, TransformStats


@dataclass(frozen=True)
class TreeSums:
    """What a stream's tree learns from."""

    moments: Floats  # (gaussians, dim + 1) float32: the sums of [x, 1], before any transform
    squares: Floats  # see `tree.Residuals`

    def __add__(self, other: "TreeSums") -> "TreeSums":
        return TreeSums(self.moments + other.moments, self.squares + other.squares)

    def __mul__(self, weight: float) -> "TreeSums":
        return TreeSums(self.moments * np.float32(weight), self.squares * weight)


@dataclass(frozen=True)
class SpeakerStats:
    """Statistics that add. A tuple has one entry for each stream that they were gathered for."""

    transforms: Statistics = ()
    trees: tuple[TreeSums, ...] = ()
    features: Statistics = ()  # of an fMLLR transform for Kaldi, where no stream has one
    rate: SpeakingRate = field(default_factory=SpeakingRate)
    # How far the utterances' own transforms strayed, and how far the model expected them to.
    strays: Floats = field(default_factory=lambda: np.zeros(2))

    def __add__(self, other: "SpeakerStats") -> "SpeakerStats":
        return SpeakerStats(
            **{name: _added(own, vars(other)[name]) for name, own in vars(self).items()}
        )

    def __mul__(self, weight: float) -> "SpeakerStats":
        return SpeakerStats(**{name: _scaled(own, weight) for name, own in vars(self).items()})

    def weighted(self, weight: float) -> "SpeakerStats":
        """Return the statistics with another say in the transforms, as hypotheses have."""
        return replace(self, transforms=_scaled(self.transforms, weight))

    def of_streams(self, count: int) -> "SpeakerStats":
        """Return the statistics of the first streams only."""
        return replace(self, transforms=self.transforms[:count], trees=self.trees[:count])

    @property
    def stray(self) -> float:
        """How far the utterances strayed, where 1 is as expected. Infinite if that is unknown."""
        return float(self.strays[0] / self.strays[1]) if self.strays[1] > 0 else np.inf

    @property
    def straying(self) -> float:
        """The same as a factor on the variance of an utterance's term, by MacKay's update."""
        size, expected = self.strays + constants.SPREAD_ENTRIES
        return float(size / expected)

    def to_arrays(self) -> Arrays:
        """Return the stored form, which leaves out the Gaussians that had no speech."""
        arrays: Arrays = {"rate": np.array(astuple(self.rate), np.float64), "strays": self.strays}
        for name, own in ("stream", self.transforms), ("features", self.features):
            for i, stats in enumerate(own):
                arrays |= prefixed(f"{name}{i}", _stored(stats))
        for i, sums in enumerate(self.trees):
            used = np.flatnonzero(sums.moments[:, -1])
            tree = {"used": used, "moments": sums.moments[used], "squares": sums.squares}
            arrays |= prefixed(f"tree{i}", tree)
        return arrays

    def like(self, arrays: Arrays) -> "SpeakerStats":
        """Undo `to_arrays`, for statistics of this one's form. Earlier formats have fewer parts."""

        def stored(name: str, empties: Sequence[Any]) -> Iterable[tuple[Any, Arrays]]:
            found = (within(f"{name}{i}", arrays) for i in range(len(empties)))
            return ((empty, own) for empty, own in zip(empties, found, strict=True) if own)

        transforms, features = (
            tuple(replace(empty, **shaped_like(_stored(empty), own)) for empty, own in pairs)
            for pairs in (stored("stream", self.transforms), stored("features", self.features))
        )
        trees = []
        for empty, own in stored("tree", self.trees):
            moments = np.zeros_like(empty.moments)
            moments[own["used"]] = own["moments"]
            trees.append(TreeSums(moments, own["squares"].reshape(empty.squares.shape)))
        rate, strays = (arrays.get(name, np.zeros(2)).reshape(2) for name in ("rate", "strays"))
        counts = rate, strays, *(each.moments[:, -1] for each in trees), *(t.squares for t in trees)
        if min(each.min() for each in counts) < 0:
            raise ValueError("a count in it is negative")
        return SpeakerStats(
            transforms, tuple(trees), features, SpeakingRate(*rate.tolist()), strays
        )


def _added(ours: Any, theirs: Any) -> Any:
    if not isinstance(ours, tuple):
        return ours + theirs
    return tuple(
        b if a is None else a if b is None else a + b for a, b in zip_longest(ours, theirs)
    )


def _scaled(part: Any, weight: float) -> Any:
    if not isinstance(part, tuple):
        return part * weight
    return part if weight == 1 else tuple(each * weight for each in part if weight)


def _stored(stats: TransformStats) -> Arrays:
    return {"G": stats.G, "k": stats.k, "count": stats.count}
