import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from kaldi_bayes.hmm.cells import Occupancies
from kaldi_bayes.inference.hypotheses import make_paths
from kaldi_bayes.inference.shannon.component_search import ComponentSequence
from kaldi_bayes.inference.shannon.state_graph import Trellis
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.settings.adaptation import ListOptions
from tests import factories
from tests.inference.shannon.enumerated import PHONES, Case

WEIGHT = 0.7


class Search:
    """The hypothesis that has both silence and speech, and eq. 4.8 from scratch."""

    def __init__(self, case, tolerance=0.0):
        self.case, self.family = case, Stream(case.model, case.prior).family
        self.prior = case.prior.distribution.likeliest
        paths = make_paths(case.model, case.alignments[2:], ListOptions())
        scores = paths.cells.score(case.model.gaussians, case.features)
        self.sequence = ComponentSequence(
            self.family, case.features, Trellis.of(paths.graph(0)), scores, WEIGHT, tolerance
        )

    @property
    def chosen(self):
        return tuple(self.sequence.occupancies.gaussians)

    def update(self, chosen):
        pairs = Occupancies(np.arange(len(chosen)), np.array(chosen), np.ones(len(chosen)))
        data = self.family.regression(self.case.features, pairs).scaled(WEIGHT)
        stats = data.statistics(self.family.num_classes, False)
        posterior = self.prior.given(stats)
        return posterior, self.prior.log_evidence(stats, posterior) / WEIGHT

    def bound(self):
        return self.sequence.unadapted_loglike + self.update(self.chosen)[1]

    def all_bounds(self):
        model, features, bounds = self.case.model, self.case.features, {}
        loglikes, frames = factories.gaussian_loglikes(model.gaussians, features), len(features)
        for path in map(list, factories.all_alignments(model, PHONES[2], frames)):
            moves = model.transitions.log_prob[path].sum() - self.case.counted[2]
            for chosen in itertools.product(
                *((2 * p, 2 * p + 1) for p in model.transitions.pdf[path])
            ):
                bounds[chosen] = (
                    moves + loglikes[range(frames), chosen].sum() + self.update(chosen)[1]
                )
        return bounds


@pytest.mark.parametrize(
    "dim, prior", [(2, {}), (17, {"rank": 3}), (3, {"rank": 1, "structure": "bias"})]
)
@pytest.mark.parametrize("tolerance", [0.0, 0.01])
def test_rank_one_updates_track_the_bound_worked_out_afresh(dim, prior, tolerance):
    case = Case.random(0, dim, frames=60, spread=0.2, **prior)
    search = Search(replace(case, features=case.features / dim), tolerance)  # Far from any mean.
    level, uniforms = search.bound(), np.random.default_rng(0).random((5, 60))
    for gains in search.sequence.sweeps(search.update(search.chosen)[0], uniforms):
        level += gains.sum()
        assert gains.any() and level == pytest.approx(search.bound(), abs=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_greedy_search_ends_where_no_change_of_one_frame_helps(seed):
    search = Search(Case.random(seed, rank=1, spread=1.0))
    bounds, start = search.all_bounds(), search.chosen
    gained = search.sequence.search(search.update(start)[0], 20)
    assert search.bound() == pytest.approx(bounds[search.chosen], abs=1e-4)
    assert gained == pytest.approx(bounds[search.chosen] - bounds[start], abs=1e-3)
    near = [
        bound for other, bound in bounds.items() if np.not_equal(other, search.chosen).sum() <= 1
    ]
    assert max(near) <= bounds[search.chosen] + 1e-4


def test_the_sampling_search_visits_sequences_by_their_posteriors_and_keeps_the_best():
    search, rng = Search(Case.random(1, rank=1)), np.random.default_rng(0)
    bounds = search.all_bounds()
    sweeps = search.sequence.sweeps(search.update(search.chosen)[0], rng.random((8000, 5)))
    counts = Counter(search.chosen for _ in sweeps)
    shares = [counts[chosen] / 8000 for chosen in bounds]
    assert shares == pytest.approx(softmax(list(bounds.values())), abs=0.02)
    search.sequence.search(search.update(search.chosen)[0], 300, rng)
    assert search.chosen == max(bounds, key=bounds.get)
