from itertools import product

import kaldialign
import numpy as np
import pytest

from kaldi_bayes.evaluation.mbr import decode_mbr
from kaldi_bayes.evaluation.posteriors import PathPosterior
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.io import LATTICE, POSTERIOR, read_archive, read_text_table
from tests.evaluation.lattices import (
    best_of_each_slot,
    enumerated,
    lattice_of,
    random_lattice,
    separate_paths,
)


def expected_errors(words, posterior):
    def distance(other):
        return sum(a != b for a, b in kaldialign.align(list(words), list(other), 0))

    return sum(probability * distance(other) for other, probability in posterior.items())


def decoded(lattice):
    return decode_mbr(PathPosterior.of(lattice, 1))


def test_words_risks_and_confidences_are_kaldis(golden):
    words, risks = (read_text_table(golden / f"mbr_{name}.txt") for name in ("words", "risk"))
    found = {
        key: decode_mbr(PathPosterior.of(SortedLattice.of(lattice), 10))
        for key, lattice in read_archive(golden / "lat.ark", LATTICE)
    }
    assert {key: list(map(str, mbr.words)) for key, mbr in found.items()} == words
    sausages = dict(read_archive(golden / "mbr_sausages.txt", POSTERIOR))
    for key, mbr in found.items():
        assert mbr.risk == pytest.approx(float(risks[key][0]), abs=1e-3)
        # If a word is said twice in a row, a path that has it once supports either equally well.
        runs = np.cumsum(np.diff(mbr.words, prepend=0) != 0)
        theirs = np.bincount(runs, best_of_each_slot(sausages[key]))
        assert np.bincount(runs, mbr.confidences) == pytest.approx(theirs, abs=1e-4)


def test_confidences_are_exact_where_a_list_holds_almost_nothing():
    shares = np.random.default_rng(0).uniform(0.55, 0.9, 60)
    arcs = [
        (i, i + 1, 2 * i + word, -np.log(p))
        for i, share in enumerate(shares)
        for word, p in ((1, share), (2, 1 - share))
    ]
    posterior = PathPosterior.of(lattice_of(arcs), 1)
    assert posterior.hypotheses(150).posteriors.sum() < 1e-4
    mbr = decode_mbr(posterior)
    assert mbr.confidences == pytest.approx(shares)
    assert mbr.risk == pytest.approx((1 - shares).sum())


def test_the_answer_can_be_a_sequence_that_no_path_has():
    mbr = decoded(separate_paths({(1, 2, 4): 0.4, (1, 5, 3): 0.3, (6, 2, 3): 0.3}))
    assert mbr.words.tolist() == [1, 2, 3]
    assert mbr.confidences == pytest.approx([0.7, 0.7, 0.6])
    assert [shares.sum() for _, shares in mbr.support] == pytest.approx(mbr.confidences)
    assert mbr.risk == pytest.approx(1)


def test_the_risk_bounds_the_expected_errors_from_above():
    for seed in range(60):
        lattice = random_lattice(seed)
        mbr = decoded(lattice)
        assert mbr.risk >= expected_errors(mbr.words.tolist(), enumerated(lattice)) - 1e-9


def test_on_separate_paths_the_risk_is_exact_and_usually_the_least_of_any_sequence():
    rng = np.random.default_rng(0)
    candidates = [words for n in range(5) for words in product((1, 2, 3), repeat=n)]
    optimal = []
    for _ in range(30):
        chosen = [candidates[i] for i in rng.choice(40, 5, replace=False)]
        posterior = dict(zip(chosen, rng.dirichlet([5] * 5), strict=True))
        mbr = decoded(separate_paths(posterior))
        risks = {words: expected_errors(words, posterior) for words in candidates}
        best_path = risks[max(posterior, key=posterior.get)]
        assert mbr.risk == pytest.approx(risks[tuple(mbr.words)], abs=1e-3)
        assert mbr.risk < best_path + 1e-3
        optimal.append(np.array([mbr.risk, best_path]) < min(risks.values()) + 1e-3)
    by_search, by_best_path = np.mean(optimal, axis=0)
    assert by_search > max(0.5, by_best_path)


def test_a_lattice_without_words_gives_none():
    mbr = decoded(lattice_of([(0, 1, 0, 1.0)]))
    assert (len(mbr.words), mbr.risk) == (0, 0)


def test_a_part_of_a_lattice_has_just_the_paths_between_its_states():
    skipping = lattice_of(
        [
            (0, 1, 1, 0.0),
            (0, 2, 2, 0.0),
            (0, 3, 3, 0.0),
            (1, 3, 4, 0.0),
            (2, 4, 5, 0.0),
            (3, 4, 6, 0.0),
        ]
    )
    assert set(enumerated(skipping.between(0, 3)[0])) == {(3,), (1, 4)}
    assert set(enumerated(skipping.between(1, 4)[0])) == {(4, 6)}
    assert skipping.between(1, 4)[1].tolist() == [3, 5]
