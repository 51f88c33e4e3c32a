import pytest

from kaldi_bayes.evaluation.posteriors import PathPosterior
from tests.evaluation.lattices import enumerated, random_lattice


@pytest.mark.parametrize("weights", [(1, 0, 1), (3, 0.5, 0.7)])
def test_a_hypothesis_has_the_posterior_of_all_its_paths(weights):
    for seed in range(60):
        lattice = random_lattice(seed)
        listed = PathPosterior.of(lattice, *weights).hypotheses(1000)
        found = dict(zip(map(tuple, listed.words), listed.posteriors, strict=True))
        assert found == pytest.approx(enumerated(lattice, *weights))


def test_a_short_list_leaves_the_rest_of_the_probability_to_the_lattice():
    posterior = PathPosterior.of(random_lattice(0), 1)
    few, every = (posterior.hypotheses(n).posteriors for n in (2, 1000))
    assert few == pytest.approx(every[:2])
    assert 1 - few.sum() == pytest.approx(every[2:].sum())
    assert len(every) > 2
