"""The joint n-gram, against enumeration and on made-up languages whose rules are known."""

from collections import Counter
from itertools import product

import numpy as np
import pytest

from kaldi_bayes import ragged
from kaldi_bayes.kernels.graphones import best_sequences, share_phones
from kaldi_bayes.text.g2p import G2p, kneser_ney

RULES = {"sh": "SH", "ce": "S E", "ci": "S I", "c": "K", "x": "K S", "h": ""}


def say(word):
    """Read a word by RULES, and any other letter as itself."""
    if not word:
        return ()
    start = next((each for each in RULES if word.startswith(each)), word[0])
    return (*RULES.get(start, start.upper()).split(), *say(word[len(start) :]))


def words(count, seed):
    rng = np.random.default_rng(seed)
    syllables = ["".join(each) for each in product([*"cxhstm", "sh"], "aeio")]
    return ["".join(rng.choice(syllables, rng.integers(2, 5))) for _ in range(count)]


@pytest.mark.parametrize("alphabet", ["cxhstmaeio", "цхгстмаеио", "ᄀᄂᄃᄅᄆ말글셈빛숲"])
def test_it_learns_silent_letters_clusters_and_context_in_any_alphabet(alphabet):
    spelt = str.maketrans("cxhstmaeio", alphabet)
    model = G2p((word.translate(spelt), say(word)) for word in words(600, 0))
    right = [[*model.guess(word.translate(spelt), 1)] == [say(word)] for word in words(100, 1)]
    assert np.mean(right) >= 0.97


def test_guesses_come_best_first_and_other_alphabets_get_none():
    model = G2p([(word, say(word)) for word in words(300, 0)] + [("mr", tuple("MISTER" * 3))])
    costs = [*model.guess("cica", 5).values()]
    assert costs == sorted(costs) and costs[0] == 0 < costs[1]
    assert model.guess("cíc'a", 5) == model.guess("cica", 5)
    assert model.guess("γάτα", 5) == model.guess("ca7", 5) == G2p([]).guess("ca", 5) == {}
    assert {("K",), ("S",)} <= model.guess("c", 5, whole=False).keys()


def test_a_words_start_need_not_sound_like_a_words_end():
    model = G2p((f"{word}t", say(word)) for word in words(300, 0))  # A last t is silent.
    whole, start = (model.guess("mat", 9, each) for each in (True, False))
    assert whole["M", "A"] == 0 and start["M", "A", "T"] < 1.5 < whole.get(("M", "A", "T"), 9)


@pytest.mark.parametrize("seed", range(5))
def test_the_e_step_counts_as_enumerating_every_sharing_does(seed):
    rng, slots = np.random.default_rng(seed), 97
    letters, phones, weights = rng.integers(0, 4, 4), rng.integers(0, 5, 5), rng.random((3, slots))
    ways = {}
    for sizes in (each for each in product(range(3), repeat=4) if sum(each) == 5):
        cells = []
        for code, run in zip(letters, np.split(phones, np.cumsum(sizes)[:-1]), strict=True):
            for phone in run:
                code = (code * 1_000_003 + phone) % slots
            cells.append((len(run), code))
        ways[sizes] = cells, np.prod([weights[cell] for cell in cells])
    wanted, counts, taken = np.zeros_like(weights), np.zeros_like(weights), np.empty(5, np.int64)
    for cells, weight in ways.values():
        np.add.at(wanted, tuple(np.transpose(cells)), weight / sum(w for _, w in ways.values()))
    both = np.append(letters, 0), np.array([0, 4, 5]), np.tile(phones, 2), np.array([0, 5, 10])
    share_phones(*both, weights, counts, taken)
    assert counts == pytest.approx(wanted)
    assert tuple(taken) == (*max(ways, key=lambda sizes: ways[sizes][1]), -1)


def plain_kneser_ney(rows, order):
    """Return the probability of a token after a history, from dictionaries of counts."""
    raw = Counter(
        (0, *row, 0)[at : at + n]
        for row in rows
        for n in range(1, order + 1)
        for at in range(len(row) + 3 - n)
    )
    counts = raw | Counter()
    dict.update(counts, Counter(gram[1:] for gram in raw if len(gram) > 1))

    def probability(history, token):
        lower = probability(history[1:], token) if history else 1 / 4
        level = {gram: c for gram, c in counts.items() if len(gram) == len(history) + 1}
        n = [None, *(1 + sum(c == k for c in level.values()) for k in (1, 2, 3, 4))]
        y = n[1] / (n[1] + 2 * n[2])
        d = {k: min(max(k - (k + 1) * y * n[k + 1] / n[k], 0.1), k - 0.01) for k in (1, 2, 3)}
        own = {gram[-1]: c for gram, c in level.items() if gram[:-1] == history}
        if not own:
            return lower
        kept = own[token] - d[min(own[token], 3)] if token in own else 0
        return (kept + sum(d[min(c, 3)] for c in own.values()) * lower) / sum(own.values())

    return probability


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_every_rows_probability_under_a_plain_kneser_ney(seed):
    rng = np.random.default_rng(seed)
    rows = [tuple(rng.integers(1, 4, rng.integers(1, 5)).tolist()) for _ in range(15)]
    nodes = kneser_ney(np.concatenate(rows), ragged.offsets_of([len(row) for row in rows]), 4)
    ranges, plain = (
        (np.array([1, 1, 2, 1, 0]), np.array([4, 4, 4, 4, 1])),
        plain_kneser_ney(rows, 4),
    )
    found, scores = best_sequences(nodes, 1, *ranges, 99)
    assert len({*map(tuple, found)}) == 54 and (np.diff(scores) <= 0).all()
    for row, score in zip(found.tolist(), scores, strict=True):
        each = [plain((0, *row[:at])[-3:], token) for at, token in enumerate(row)]
        assert np.log(each).sum() == pytest.approx(score)
    assert np.exp(
        best_sequences(nodes, 1, np.array([0]), np.array([4]), 9)[1]
    ).sum() == pytest.approx(1)
    assert best_sequences(nodes, 1, *ranges, 18)[1][0] == scores[0]
