from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from kaldi_bayes import ragged
from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.inference import arc_gains
from kaldi_bayes.inference.lists import costs_in_order, utterance_of_list
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.options import build_options
from kaldi_bayes.recognition.learners import blocks_of
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.mapping import Dmt
from tests.factories import (
    dense_covariance,
    pdf_loglikes,
    random_alignment,
    random_prior,
    sample_features,
    tiny_model,
)
from tests.inference.reference import fixed_alignment_score

WEIGHT = 0.5


def sausage(rng, model, widths, frames=8):
    """An utterance whose lattice has `widths[i]` words in slot i, and the arcs of every path."""
    slots = np.repeat(np.arange(len(widths)), widths)
    tids = [random_alignment(rng, model, rng.integers(1, 5, 2).tolist(), frames) for _ in slots]
    paths = np.array(list(product(*(np.flatnonzero(slots == i) for i in range(len(widths))))))
    features = sample_features(rng, model, np.concatenate([tids[arc] for arc in paths[0]]))
    flat, offsets = np.concatenate(tids), frames * np.arange(len(slots) + 1)
    words, costs = np.arange(len(slots)) + 1, rng.random(len(slots))
    lattice = SortedLattice(
        len(widths) + 1, slots, slots + 1, words, costs, 0 * costs, offsets, flat
    )
    loglikes = pdf_loglikes(model.gaussians, features)
    lattice = lattice.with_loglikes(loglikes[lattice.tid_frames, model.transitions.pdf[flat]])
    return Utterance(features, lattice), paths


def alignments(lattice, paths):
    return [lattice.tids[ragged.select_rows(lattice.offsets, path)[1]] for path in paths]


def rescore(streams, utterance, exact_paths=0, **options):
    """The arcs' own scores, unless exact paths are asked for."""
    options = RescoreOptions(tolerance=0, exact_paths=exact_paths, **options)
    return new_method(streams, options).rescore(utterance)


def path_scores(result, paths):
    """Scores about their mean, since all paths share a constant."""
    scores = -result.lattice.acoustic_cost[paths].sum(1)
    return scores - scores.mean()


@pytest.mark.parametrize(
    ("dim", "form"),
    [
        (3, {"rank": 2}),
        (3, {"rank": 1, "transform": "fmllr", "silence_weight": 1}),
        (18, {"rank": 3, "num_classes": 1}),
        (4, {"structure": "diagonal", "num_classes": 3}),
    ],
)
def test_with_one_choice_the_gain_is_the_quadratic_form_of_a_numerical_gradient(
    dim, form, monkeypatch
):
    monkeypatch.setattr(arc_gains, "_MOST_LEVERAGE", np.inf)
    rng = np.random.default_rng(dim)
    model = tiny_model(rng, dim)
    prior = random_prior(rng, model, spread=0.1, **form)
    utterance, paths = sausage(rng, model, [1, 5, 1])
    result = rescore([Stream(model, prior)], utterance)
    before, after, g = prior.distribution.likeliest, result.shared[0].likeliest, model.gaussians
    pdfs = model.transitions.pdf[alignments(utterance.lattice, paths)]

    def loglikes(transform):
        features, gaussians, log_det = utterance.features.astype(float), g, 0
        if prior.space.constrained:
            features = features @ transform[0, :, :-1].T + transform[0, :, -1]
            log_det = np.linalg.slogdet(transform[0, :, :-1])[1]
        else:
            gaussians = prior.space.family(g).adapt(transform)
        return (pdf_loglikes(gaussians, features)[np.arange(pdfs.shape[1]), pdfs] + log_det).sum(1)

    def posterior(transform):
        return WEIGHT * loglikes(transform) + before.log_density(transform)

    # Along the columns of a root of the covariance, the quadratic form is a sum of squares.
    values, vectors = np.linalg.eigh(dense_covariance(after))
    steps = (vectors * np.sqrt(np.maximum(values, 0)) * 1e-3).T.reshape(-1, *after.mean.shape)
    slopes = np.array([posterior(after.mean + s) - posterior(after.mean - s) for s in steps]) / 2e-3
    gains = (slopes**2).sum(0) / 2 / WEIGHT
    wanted = loglikes(after.mean) + gains
    assert path_scores(result, paths) == pytest.approx(
        wanted - wanted.mean(), abs=0.01 * np.ptp(gains)
    )


def test_the_volume_is_what_the_posteriors_spread_takes_from_each_path():
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 6, 1)
    model = replace(model, gaussians=replace(model.gaussians, inv_vars=np.full((9, 6), 1.5)))
    stream = Stream(model, random_prior(rng, model, rank=2, spread=0.1))
    (utterance, paths), results = sausage(rng, model, [3, 3]), []
    method = new_method([stream], RescoreOptions(tolerance=0, exact_paths=0))
    for method.counts_volume in (False, True):
        results.append(method.rescore(utterance))
    belief, pdfs = results[0].shared[0], model.transitions.pdf[alignments(utterance.lattice, paths)]
    variances = stream.family.variances(belief.row_covariance, np.arange(9))
    wanted = -(1.5 * variances.sum(1) / 2)[pdfs].sum(1)  # the penalty of Yu and Gales, eq. 38
    found = path_scores(results[1], paths) - path_scores(results[0], paths)
    assert found == pytest.approx(wanted - wanted.mean(), abs=1e-3) and np.ptp(wanted) > 0.1


@pytest.mark.parametrize("name", ["vb", "map"])
@pytest.mark.parametrize(
    "form", [{"rank": 2}, {"rank": 1, "components": 2}, {"transform": "fmllr", "silence_weight": 1}]
)
def test_every_paths_score_is_near_its_exact_bound(name, form):
    """Scores spread over tens of nats. The RMS error is under 1.5, and half the shared one's."""
    rng = np.random.default_rng(1)
    model = tiny_model(rng, 20, 1, 30)
    close = model.gaussians.with_means(model.gaussians.means / 2)  # as a lattice's words are
    model = replace(model, gaussians=close)
    prior = random_prior(rng, model, spread=0.03, **form)
    utterance, paths = sausage(rng, model, [3, 3, 3])
    if len(prior.distribution.components) > 1:  # All paths must agree on the component.
        weights = np.log([1e-60, 1])
        prior = replace(prior, distribution=replace(prior.distribution, log_weights=weights))
    exact = np.array(
        [
            fixed_alignment_score(
                model, prior, utterance.features, tids, model.gaussians, WEIGHT, name == "vb"
            )
            for tids in alignments(utterance.lattice, paths)
        ]
    )

    def error(supervision, **options):
        streams = [Stream(model, prior)]
        result = rescore(streams, utterance, method=name, supervision=supervision, **options)
        return np.std(path_scores(result, paths) - exact)

    assert exact.std() > 20
    assert error("arcs") < min(1.5, error("lattice") / 2)
    assert error("arcs", exact_paths=27, realign=False) < error("arcs")
    assert error("arcs", exact_paths=None, realign=False) < 1.5


def test_a_path_through_a_far_and_unseen_gaussian_stays_behind_as_in_its_exact_bound(monkeypatch):
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 3, 1)
    far = np.where(np.arange(len(model.gaussians))[:, None] >= 7, 8, 1)  # the last phone
    model = replace(model, gaussians=model.gaussians.with_means(model.gaussians.means * far))
    prior = random_prior(rng, model, spread=0.3, num_classes=1)
    tids = [random_alignment(rng, model, [2, 3, last], 18) for last in (2, 4)]
    features = sample_features(rng, model, tids[0])
    utterance = utterance_of_list(features, tids, np.zeros(2), np.array([0.0, 500.0]))
    right, wrong = (
        fixed_alignment_score(model, prior, features, each, model.gaussians, WEIGHT, False)
        for each in tids
    )

    def lead():
        result = rescore([Stream(model, prior)], utterance, method="map")
        return np.diff(costs_in_order(utterance, result.lattice))[0]

    assert right > wrong and lead() > 0
    monkeypatch.setattr(arc_gains, "_MOST_LEVERAGE", np.inf)
    assert lead() < 0


@pytest.mark.parametrize("block", ["utterance", "speaker", "incremental"])
@pytest.mark.parametrize("exact", [0, 20])
def test_all_of_an_utterances_paths_survive_with_their_alignments(block, exact):
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 3)
    streams = [
        Stream(model, random_prior(rng, model, 1, transform=t), 0.5) for t in ("fmllr", "mllr")
    ]
    utterance, paths = sausage(rng, model, [4, 4, 4, 4, 4])
    speaker = blocks_of(block, new_method(streams, RescoreOptions(exact_paths=exact)))()
    speaker.prepared(["a"], lambda _: utterance)
    before, after = utterance.lattice, speaker.rescore(utterance).lattice
    assert len(after.best_paths(2000, 0.1)[0]) - 1 == len(paths) == 1024
    for name in ("src", "dst", "word", "graph_cost", "offsets", "tids"):
        assert np.array_equal(getattr(before, name), getattr(after, name))
    assert not np.allclose(before.acoustic_cost, after.acoustic_cost)


def test_scores_do_not_depend_on_where_arcs_are_cut():
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 3)
    streams = [Stream(model, random_prior(rng, model, 2))]
    utterance, _ = sausage(rng, model, [3, 2, 3])
    whole, n = utterance.lattice, len(utterance.lattice.src)
    middle = whole.num_states + np.arange(n)

    def halves(first, second):
        return np.stack(np.broadcast_arrays(first, second), 1).ravel()

    cut = replace(
        whole.to_lattice(),
        num_states=middle[-1] + 1,
        src=halves(whole.src, middle),
        dst=halves(middle, np.where(whole.dst == whole.num_states - 1, -1, whole.dst)),
        word=halves(whole.word, whole.word),
        graph_cost=halves(whole.graph_cost, 0),
        acoustic_cost=halves(whole.acoustic_cost, 0),
        offsets=np.append(halves(whole.offsets[:-1], whole.offsets[:-1] + 3), len(whole.tids)),
    )
    order = np.argsort(cut.src, kind="stable")
    offsets, positions = ragged.select_rows(cut.offsets, order)
    fields = ("src", "dst", "word", "graph_cost", "acoustic_cost")
    cut = replace(
        cut,
        offsets=offsets,
        tids=cut.tids[positions],
        **{f: getattr(cut, f)[order] for f in fields},
    )
    found = rescore(streams, replace(utterance, lattice=SortedLattice.of(cut))).lattice
    by_word = np.bincount(found.word, found.acoustic_cost)[1:]
    assert by_word == pytest.approx(rescore(streams, utterance).lattice.acoustic_cost, abs=1e-2)


def test_a_large_lattice_takes_fewer_rows_at_once_with_the_same_result(monkeypatch):
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 18)
    streams = [Stream(model, random_prior(rng, model, 2))]
    utterance, paths = sausage(rng, model, [3, 3])
    wanted = path_scores(rescore(streams, utterance), paths)
    monkeypatch.setattr(arc_gains, "_MANY_ARCS", 0)
    assert path_scores(rescore(streams, utterance), paths) == pytest.approx(wanted, abs=1e-2)


def test_a_dmt_moves_each_arc_much_as_it_does_under_the_shared_transform():
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 3)
    mapping = identity_transform(1, 3) + 0.1 * rng.normal(size=(1, 3, 4))
    dmt = Dmt(model.fingerprint, np.zeros(len(model.gaussians), int), mapping)
    plain = Stream(model, random_prior(rng, model, transform="fmllr"))
    utterance, _ = sausage(rng, model, [3, 3])

    def move(**options):
        without, mapped = (
            rescore([s], utterance, **options) for s in (plain, replace(plain, dmt=dmt))
        )
        return mapped.lattice.acoustic_cost - without.lattice.acoustic_cost

    assert np.abs(move(exact_paths=None)).max() > 0.5
    assert move() == pytest.approx(move(supervision="lattice"), abs=0.2)


@pytest.mark.parametrize(
    "given", [{"method": "gibbs"}, {"final_alignment": True}, {"n": 150}, {"depth": 5}]
)
def test_an_option_that_needs_a_list_gets_one(given):
    assert build_options([RescoreOptions], given)[0].supervision == "nbest"


def test_exact_paths_are_many_with_a_dmt_or_a_history_and_else_few_if_speech_is_short():
    rng = np.random.default_rng(0)
    model = tiny_model(rng, 3)
    dmt = Dmt(model.fingerprint, np.zeros(len(model.gaussians), int), identity_transform(1, 3))
    plain, (utterance, _) = Stream(model, random_prior(rng, model)), sausage(rng, model, [3, 3])

    def costs(stream, exact_paths=None):
        return rescore([stream], utterance, exact_paths).lattice.acoustic_cost

    assert np.abs(costs(plain) - costs(plain, exact_paths=0)).max() > 0.1
    assert np.array_equal(costs(plain), costs(plain, exact_paths=4))
    assert [RescoreOptions().num_exact_paths(n, has_dmt=False) for n in (399, 400)] == [4, 0]
    assert costs(replace(plain, dmt=dmt)) == pytest.approx(costs(plain, exact_paths=20), abs=0.01)
    assert build_options([RescoreOptions], {}, block="incremental")[0].exact_paths == 20
    assert build_options([RescoreOptions], {}, decode_again=True)[0].exact_paths == 0


def test_a_method_that_needs_a_list_refuses_arcs():
    with pytest.raises(InputError, match="--method=gibbs needs a list"):
        build_options([RescoreOptions], {"method": "gibbs", "supervision": "arcs"})
