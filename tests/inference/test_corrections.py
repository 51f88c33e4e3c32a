import numpy as np
import pytest

from kaldi_bayes.hmm.nbest import NBest
from kaldi_bayes.inference.supervisions import corrected
from tests.factories import tiny_model
from tests.inference.test_arc_gains import sausage


@pytest.mark.parametrize("seed", range(4))
def test_errors_that_lie_on_arcs_are_mended_on_unlisted_paths_too(seed):
    rng = np.random.default_rng(seed)
    utterance, paths = sausage(rng, tiny_model(rng), [2] * 6, frames=200)
    lattice = utterance.lattice
    true = lattice.acoustic_cost + 10 * rng.normal(size=len(lattice.src))
    listed = paths[[0, 1, 2, 4, 8, 16, 32]]  # the first path, and each single change to it
    nbest = NBest(lattice, 6 * np.arange(8), listed.ravel())
    mended = corrected(nbest, 500 - true[listed].sum(1))
    before, after = ((x.acoustic_cost - true)[paths].sum(1).std() for x in (lattice, mended))
    assert after < before / 10
    assert mended.acoustic_cost.sum() == pytest.approx(lattice.acoustic_cost.sum())
