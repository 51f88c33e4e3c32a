"""Write a few paths' exact scores back into a lattice whose arcs have approximate ones."""

from dataclasses import replace

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.nbest import NBest

_NOISE = 5.0  # the variance of a path's error that no arc explains, in that of frames


def corrected(nbest: NBest, loglikes: Floats) -> SortedLattice:
    """Return the list's lattice, in which its paths differ by about as much as `loglikes` do.

    Each arc's error is taken as Gaussian, with a variance that grows with its frames, and the arc
    loses the posterior mean of that. So a correction reaches every path through the same arcs.
    """
    lattice, errors = nbest.lattice, nbest.acoustic_costs + loglikes
    arcs, places = ragged.distinct(nbest.arcs)
    takes = np.zeros((len(nbest), len(arcs)))
    takes[ragged.row_numbers(nbest.offsets), places] = 1
    takes -= takes.mean(0)  # What all paths share ranks none above another.
    covariances = takes * (np.diff(lattice.offsets)[arcs] + 1)  # of each path with each arc
    among_paths = covariances @ takes.T + _NOISE * np.eye(len(nbest))
    costs = lattice.acoustic_cost.copy()
    costs[arcs] -= np.linalg.solve(among_paths, errors - errors.mean()) @ covariances
    return replace(lattice, acoustic_cost=costs)
