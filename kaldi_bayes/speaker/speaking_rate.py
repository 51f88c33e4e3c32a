"""A speaker's rate of speech, and the weight that it gives to acoustic costs.

A slow speaker spends more frames on each sound, but those frames say little that is new. One LM
weight for all speakers therefore trusts a slow one's acoustics too much, and a fast one's too
little.
"""

from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes.arrays import Ints
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.settings.constants import LONGEST_VISIT, RATE_VISITS, RATE_WEIGHTS


@dataclass(frozen=True)
class SpeakingRate:
    """The gamma posterior of one factor on the rate at which every HMM state is left."""

    visits: float = 0.0  # to HMM states
    duration: float = 0.0  # of those visits, each in units of its state's mean

    @classmethod
    def of(cls, transitions: Transitions, alignment: Ints) -> "SpeakingRate":
        """Count the visits in (frames,) transition-ids."""
        states = transitions.state[alignment]
        starts = np.flatnonzero(np.diff(states, prepend=-1))
        lengths = np.diff(starts, append=len(states))
        durations = lengths * transitions.leaving_probability[states[starts]]
        return cls(len(starts), float(np.minimum(durations, LONGEST_VISIT).sum()))

    def __add__(self, other: "SpeakingRate") -> "SpeakingRate":
        return SpeakingRate(self.visits + other.visits, self.duration + other.duration)

    def __mul__(self, weight: float) -> "SpeakingRate":
        return SpeakingRate(self.visits * weight, self.duration * weight)

    @property
    def mean(self) -> float:
        """The rate, where 1 is that of the speech that the model was trained on."""
        return (RATE_VISITS + self.visits) / (RATE_VISITS + self.duration)

    def weighted(self, lattice: SortedLattice, power: float, acwt: float) -> SortedLattice:
        """Multiply the differences between paths' acoustic costs by the rate to a power.

        The path that was best keeps its cost, so costs stay on the scale of log-likelihoods.
        """
        weight = float(np.clip(self.mean**power, *RATE_WEIGHTS))
        if weight == 1:
            return lattice
        a_frame = lattice.acoustic_cost[lattice.best_path(acwt)].sum() / lattice.num_frames
        level = a_frame * np.diff(lattice.offsets)
        return replace(lattice, acoustic_cost=level + weight * (lattice.acoustic_cost - level))
