"""The graphs and their search, beside Kaldi's and beside a plain Viterbi."""

import numpy as np
import pytest
from scipy.special import logsumexp

import kaldi_bayes as kb
from kaldi_bayes import io
from kaldi_bayes.alignment.graphs import GraphCompiler, Network
from kaldi_bayes.alignment.scoring import FrameScorer
from kaldi_bayes.alignment.search import Search, TidGraph
from kaldi_bayes.evaluation.word_times import split_phones
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.io.fsts import FST, Fst
from kaldi_bayes.text.lexicon import FstLexicon
from tests.alignment import toy
from tests.small_recipe import read, recipe, shell

__all__ = ["recipe"]


def plain_loglikes(gaussians, features):
    distances = ((features[:, None] - gaussians.means) ** 2 * gaussians.inv_vars).sum(2)
    each = gaussians.log_consts - distances / 2
    spans = zip(gaussians.offsets, gaussians.offsets[1:], strict=False)
    return np.stack([logsumexp(each[:, a:b], axis=1) for a, b in spans], 1)


def test_the_search_finds_the_cost_of_a_plain_viterbi(recipe):
    features = read("feats.ark", io.MATRIX)["te00-00"]
    graph, scorer = toy.graph_of(DataDir("data/small").text["te00-00"]).graph, toy.scorer()
    frame_costs = toy.SCALES.costs(scorer.transitions)[graph.tids] + graph.costs
    frame_costs = (
        frame_costs - 0.1 * plain_loglikes(scorer.table, features)[:, scorer.pdfs[graph.tids]]
    )
    sources = np.repeat(np.arange(len(graph.final_costs)), np.diff(graph.offsets))
    best = np.full(len(graph.final_costs), np.inf)
    best[graph.starts] = graph.start_costs
    for costs in frame_costs:
        reached, best = best[sources] + costs, np.full(len(best), np.inf)
        np.minimum.at(best, graph.targets, reached)
    arcs, cost = toy.search().best_path(graph, features, 1000.0)
    assert cost == pytest.approx((best + graph.final_costs).min(), abs=1e-3)
    assert np.array_equal(graph.targets[arcs[:-1]], sources[arcs[1:]])
    own = frame_costs[np.arange(len(arcs)), arcs].sum() + graph.start_costs.min()
    assert own == pytest.approx(cost, abs=1e-3)


def weighted_lexicon():
    """Give the toy probabilities of pauses, and a second pronunciation of every word."""
    rng, lines = np.random.default_rng(0), ["0 1 0 0 0.4", "0 2 1 0 1.1"]
    entries = [line.split() for line in open("data/lang/phones/align_lexicon.int")]  # noqa: SIM115
    entries = [(word, phones) for word, _, *phones in entries if word != "0"]
    others = [(word, entries[i - 1][1]) for i, (word, _) in enumerate(entries)]
    state = 2
    for word, (first, *rest) in entries + others:
        state += 1
        lines += [f"{hub} {state} {first} {word} {rng.uniform(0, 4)}" for hub in (1, 2)]
        for phone in rest:
            lines.append(f"{state} {(state := state + 1)} {phone} 0")
        lines += [f"{state} {hub} {hub - 1} 0 {rng.uniform(0, 4)}" for hub in (1, 2)]
    text = "\n".join([*lines, "1 0.3", "2 2.0"])
    shell(
        f"rm data/lang/L.fst; echo '{text}' | fstcompile | "
        "fstarcsort --sort_type=olabel >data/lang/L.fst",
        "fstcompile",
    )


@pytest.mark.parametrize("system", ["triphones", "monophones", "weighted"])
def test_paths_are_kaldis_through_our_graphs_and_through_its_own(recipe, golden, system):
    model, tree, features = "exp/tri2/final.mdl", "exp/tri2/tree", "ark:feats.ark"
    if system == "monophones":
        model, tree, features = (
            golden / "mono.mdl",
            golden / "mono.tree",
            f"ark:{golden}/feats_deltas.ark",
        )
    elif system == "weighted":
        weighted_lexicon()
    features = dict(io.read_table(specifier := features, io.MATRIX))
    text = DataDir("data/test").text
    ids = {utt: toy.LANG.word_ids(text[utt]) for utt in features}
    lines = "\n".join(" ".join(map(str, [utt, *words])) for utt, words in ids.items())
    shell(
        f"echo '{lines}' | compile-train-graphs {tree} {model} data/lang/L.fst ark:- ark:graphs\n"
        "gmm-align-compiled --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=200 "
        f"{model} ark:graphs {specifier} ark:ali",
        "gmm-align-compiled",
    )
    model, wanted = AcousticModel.load(model, tree), dict(kb.read_alignments("ali"))
    lexicon, compiler = (
        FstLexicon(io.read_object("data/lang/L.fst", FST), 1),
        GraphCompiler(model, 1),
    )
    search = Search(FrameScorer(model.transitions, model.gaussians), toy.SCALES)
    assert len(wanted) >= 4
    for utt, fst in read("graphs", FST).items():
        arcs, cost = search.best_path(theirs := TidGraph.of_fst(fst), features[utt], 200.0)
        assert np.array_equal(theirs.tids[arcs], wanted[utt])
        words = [lexicon.pronunciations(word) for word in ids[utt]]
        ours = compiler.compile(Network.of_words(words, lexicon.pauses))
        arcs, own_cost = search.best_path(ours.graph, features[utt], 200.0)
        path = ours.path(arcs, model.transitions)
        assert own_cost == pytest.approx(cost, abs=0.02)  # Kaldi rounds its graphs' weights.
        assert np.array_equal(path.tids, wanted[utt])
        phones, edges = split_phones(model.transitions, wanted[utt])
        assert np.array_equal(path.phones, phones) and np.array_equal(path.edges, edges)
        assert set(path.words) - {-1} == set(range(len(words)))


def test_arcs_that_take_no_frame_are_folded_into_those_after_them():
    inputs, costs, targets = np.array([[0, 5, 0, 6, 7], [1, 2, 4, 8, 16], [1, 0, 2, 2, 0]])
    finals = np.array([np.inf, np.inf, 32])
    graph = TidGraph.of_fst(Fst(0, finals, np.array([0, 2, 4, 5]), inputs, inputs, costs, targets))
    first = slice(*graph.offsets[:2])
    assert sorted(zip(graph.tids[first], graph.costs[first], strict=True)) == [
        (5, 2),
        (6, 9),
        (7, 21),
    ]
    assert graph.final_costs.tolist() == [37, 36, 32]
