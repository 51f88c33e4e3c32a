from collections import Counter

import numpy as np
import pytest

from kaldi_bayes.inference.hypotheses import make_paths
from kaldi_bayes.inference.shannon.state_graph import Trellis
from kaldi_bayes.settings.adaptation import ListOptions
from tests import factories
from tests.inference.shannon.enumerated import PHONES, Case


def scored(case, alignments, **options):
    paths = make_paths(case.model, alignments, ListOptions(**options))
    return paths, paths.cells.score(case.model.gaussians, case.features)


@pytest.mark.parametrize("options", [{}, {"band": 0}, {"band": 2}, {"realign": False}])
@pytest.mark.parametrize("scale", [1, 10])
def test_the_forward_pass_agrees_with_forward_backward(options, scale):
    case = Case.random(0, frames=40)
    paths, scores = scored(case, case.alignments, **options)
    trellises = [Trellis.of(paths.graph(h)) for h in range(len(PHONES))]
    totals = [each.forward(scores.loglikes, scale).total - each.counted for each in trellises]
    assert totals == pytest.approx(paths.align(scale * scores.loglikes).loglikes, abs=1e-3)


def test_an_utterance_that_was_cut_off_ends_inside_its_last_phone():
    case = Case.random(0)
    model, features = case.model, case.features[:3]
    alignment = np.array([next(factories.all_alignments(model, [2, 3], 4))[:3]])
    paths = make_paths(model, alignment, ListOptions())
    loglikes, trellis = (
        paths.cells.score(model.gaussians, features).loglikes,
        Trellis.of(paths.graph(0)),
    )
    total = trellis.forward(loglikes).total - trellis.counted
    assert total == pytest.approx(paths.align(loglikes).loglikes[0])


def test_sequences_are_drawn_by_their_posteriors_and_viterbi_finds_the_best():
    case, rng = Case.random(1, frames=6), np.random.default_rng(0)
    tables, frames = case.model.transitions, np.arange(6)
    loglikes = factories.pdf_loglikes(case.model.gaussians, case.features)
    joint = {
        tuple(tables.pdf[path]): loglikes[frames, tables.pdf[path]].sum()
        + tables.log_prob[path].sum()
        for path in map(list, factories.all_alignments(case.model, PHONES[2], 6))
    }
    paths, scores = scored(case, case.alignments[2:])
    forward = Trellis.of(paths.graph(0)).forward(scores.loglikes)
    draws = np.array([forward.sequence(scores, rng)[1].gaussians for _ in range(4000)])
    counts = Counter(map(tuple, case.model.gaussians.pdfs[draws]))
    assert set(counts) <= set(joint)
    for pdfs, log in joint.items():
        assert counts[pdfs] / 4000 == pytest.approx(np.exp(log - forward.total), abs=0.025)
    first = factories.gaussian_loglikes(case.model.gaussians, case.features)[0, 0]
    assert np.mean(draws[:, 0] == 0) == pytest.approx(np.exp(first - loglikes[0, 0]), abs=0.025)
    best = Trellis.of(paths.graph(0)).forward(scores.loglikes, best_only=True)
    assert best.total == pytest.approx(max(joint.values()), abs=1e-4)
    assert tuple(case.model.gaussians.pdfs[best.sequence(scores)[1].gaussians]) == max(
        joint, key=joint.get
    )
