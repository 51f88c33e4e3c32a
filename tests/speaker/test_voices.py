"""Voiceprints and their grouping, against plain references on speech that is drawn at random."""

from functools import cache
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

from kaldi_bayes.experiment.system import System
from kaldi_bayes.recognition.survey import Surveyor
from kaldi_bayes.settings.decoding import SurveyOptions
from kaldi_bayes.speaker import voices
from kaldi_bayes.speaker.voices import Segments, evidence, voices_of
from tests.conftest import TOY

SIZE = int(voices._DIMENSIONS)


def segments(rng, said, distance=20.0, error=20.0):
    """Each of the voices that are `said` gives a phrase of two segments."""
    centres = np.random.default_rng(0).normal(0, (distance / 2 / SIZE) ** 0.5, (50, SIZE))
    own = np.repeat(said, 2)
    prints = centres[own] + rng.normal(0, (error / SIZE) ** 0.5, (len(own), SIZE))
    errors, pauses = np.full(len(own), error - voices._LEAST_ERROR), np.tile([1.0, 0.3], len(said))
    pauses[0] = np.inf
    return Segments(prints.astype(np.float32), errors, np.arange(len(own)) // 2, pauses)


def same_partition(first, second):
    return len({*zip(first, second, strict=True)}) == len({*first}) == len({*second})


def test_the_evidence_is_the_ratio_of_two_gaussian_densities():
    difference, error = np.random.default_rng(0).normal(0, 0.4, SIZE), 4.0
    same, other = (
        stats.norm.logpdf(difference, scale=((error + size) / SIZE) ** 0.5).sum()
        for size in (voices._SAME, voices._SAME + voices._OTHER)
    )
    assert evidence(difference @ difference, error) == pytest.approx(same - other)


@pytest.mark.parametrize("seed", range(8))
def test_merging_is_the_plain_greedy_search(seed):
    rng = np.random.default_rng(seed)
    found = segments(rng, rng.integers(4, size=14), distance=12)
    groups = [np.flatnonzero(found.phrases == each) for each in range(14)]

    def log_odds(pair):
        a, b = (groups[i] for i in pair)
        gap = found.prints[a].mean(0) - found.prints[b].mean(0)
        prior = voices._ODDS + voices._ODDS_BY_SIZE * np.log1p(min(len(a), len(b)))
        by_ratio = 0.7 * abs(np.log(len(a) / len(b)))
        return evidence(gap @ gap, 20 / len(a) + 20 / len(b)) + prior + by_ratio

    while len(groups) > 1:
        if log_odds(pair := max(combinations(range(len(groups)), 2), key=log_odds)) <= 0:
            break
        groups[pair[0]] = np.append(groups[pair[0]], groups.pop(pair[1]))
    wanted = [next(n for n, own in enumerate(groups) if 2 * i in own) for i in range(14)]
    assert same_partition(found.grouped(found.phrases).merged(0.7), wanted)


@pytest.mark.parametrize("seed", range(8))
def test_moving_the_edges_finds_the_best_of_all_sequences(seed):
    rng = np.random.default_rng(seed)
    found, start = segments(rng, [0, 0, 1, 1, 0], distance=6), np.repeat([0, 0, 1, 1, 0], 2)
    loglikes = np.zeros((10, 2))
    for row, voice in product(range(10), (0, 1)):
        others = found.prints[(start == voice) & (found.phrases != found.phrases[row])]
        square = np.square(found.prints[row] - others.mean(0)).sum() - 20 / len(others)
        loglikes[row, voice] = -SIZE / 2 / 20 * square

    def total(path):
        entered = [row for row in range(10) if not row or path[row] != path[row - 1]]
        costs = voices._CHANGE * (voices._CLEAREST - found.pauses[entered[1:]])
        priors = np.log([0.6, 0.4])[np.take(path, entered)]
        return loglikes[range(10), path].sum() + priors.sum() - costs.sum()

    assert same_partition(found.moved(start), max(product((0, 1), repeat=10), key=total))


def test_any_number_of_voices_is_found_and_linked_across_sections():
    rng = np.random.default_rng(0)
    for count in (1, 2, 7):
        said = [np.repeat(rng.permutation(np.arange(5 * count) % count), 2) for _ in range(3)]
        found = voices_of(segments(rng, each) for each in said)
        assert same_partition(found, np.repeat(np.concatenate(said), 2))


def test_speech_that_is_played_again_and_again_has_no_more_voices():
    said, rng = np.arange(40) // 4 % 2, np.random.default_rng(0)
    once = segments(rng, said, distance=30)
    prints = np.tile(once.prints, (6, 1)) + rng.normal(0, 0.1, (480, SIZE)).astype(np.float32)
    again = Segments(prints, np.tile(once.errors, 6), np.arange(480) // 2, np.tile(once.pauses, 6))
    wanted = voices_of([once])
    assert same_partition(voices_of([again]), np.tile(wanted, 6))
    assert wanted.max() == 1


def test_two_moods_are_one_voice_however_much_is_said():
    rng = np.random.default_rng(0)
    assert not voices_of([segments(rng, np.arange(400) // 10 % 2, distance=3, error=5)]).any()


def test_a_brief_odd_stretch_does_not_split_a_label_but_a_guest_does():
    said = np.arange(100) // 4 == 9
    odd, guest = (segments(np.random.default_rng(0), said * 1, size, 10) for size in (11, 30))
    assert not voices_of([odd]).any()
    assert same_partition(voices_of([guest]), np.repeat(said, 2))


@cache
def printer():
    return Surveyor(System(TOY / "exp/tri3"), SurveyOptions())._printer


def drawn(rng, count, with_variances=False):
    """Return frames from the printer's own mixture."""
    scaled, halves = np.split(printer().natural.astype(np.float64), 2, 1)
    variances = -0.5 / halves
    means = scaled * variances
    weights = np.exp(printer().log_consts + (means**2 / variances + np.log(variances)).sum(1) / 2)
    rows = rng.choice(len(weights), count, p=weights / weights.sum())
    frames = means[rows] + rng.normal(size=(count, means.shape[1])) * np.sqrt(variances[rows])
    return (frames, variances[rows]) if with_variances else frames


def test_the_whiteners_undo_the_statistics_of_an_average_frame():
    frames, variances = drawn(np.random.default_rng(0), 200_000, with_variances=True)
    xi = np.column_stack([frames, np.ones(len(frames))])
    for row in (0, 17):
        G, whitener = xi.T / variances[:, row] @ xi / len(xi), printer().whiteners[row]
        assert whitener @ G @ whitener.T == pytest.approx(np.eye(len(G)), abs=0.03)


def test_a_print_is_the_gradient_of_the_mixtures_likelihood_in_the_frames_metric():
    rng, own = np.random.default_rng(0), printer()
    suited = own.suited_to([drawn(rng, 60_000)])
    frames, dim = drawn(rng, 20_000), len(own.mean)
    warp = np.linalg.inv(np.eye(dim) + 0.1 * np.diag(np.linspace(-1, 1, dim)))
    frames = (frames - own.mean) @ warp + own.mean
    (found,), _ = suited.prints(frames, [0, len(frames)])
    step = rng.normal(size=(dim, dim + 1)) / 40 + found[: dim * (dim + 1)].reshape(dim, -1)
    change = (own.whiteners.swapaxes(1, 2) @ step[..., None])[..., 0]

    def loglike(size):
        matrix = np.eye(dim, dim + 1) + size * change
        x = frames @ matrix[:, :-1].T + matrix[:, -1]
        scores = np.hstack([x, x * x]) @ own.natural.T.astype(np.float64) + own.log_consts
        return np.logaddexp.reduce(scores, 1).mean() + np.linalg.slogdet(matrix[:, :-1])[1]

    slope = (loglike(1e-3) - loglike(-1e-3)) / 2e-3
    assert found[: step.size] @ step.ravel() == pytest.approx(slope, rel=0.15)


def test_the_stated_error_is_that_of_the_prints_and_an_offset_changes_only_its_own_part():
    rng, own = np.random.default_rng(0), printer()
    suited, frames = own.suited_to([drawn(rng, 60_000)]), drawn(rng, 4000)
    prints, errors = suited.prints(frames, np.arange(0, 4001, 80))
    assert errors.mean() == pytest.approx(prints.var(0).sum(), rel=0.1)
    shift = own.offsets[:, 3] / np.linalg.norm(own.offsets[:, 3] * own.scale)
    moved = suited.prints(frames + 2 * shift, np.arange(0, 4001, 80))[0] - prints
    count = suited.axes.shape[1]
    assert np.abs(moved[:, :-count]).max() < 1e-3
    assert np.linalg.norm(moved[:, -count:], axis=1) == pytest.approx(2, rel=0.15)


def test_a_linear_change_that_all_the_speech_shares_leaves_the_distances():
    rng, own = np.random.default_rng(0), printer()
    phrases = [(drawn(rng, 3000) - own.mean) * scale for scale in (0.9, 1.1)]

    def distance(scale):
        suited = own.suited_to(scale * each for each in phrases)
        first, second = (suited.prints(scale * each, [0, 3000])[0] for each in phrases)
        return np.square(first - second).sum()

    assert distance(0.5) == pytest.approx(distance(1), rel=0.25) and distance(1) > 1


def test_the_error_is_about_one_over_the_frames_in_every_direction():
    rng, own = np.random.default_rng(0), printer()
    prints, _ = own.suited_to([drawn(rng, 60_000)]).prints(
        drawn(rng, 40_000), range(0, 40_001, 200)
    )
    variances = 200 * prints[:, : own.whiteners[..., 0].size].var(0)
    assert variances.min() > 0.2 and variances.max() < 3.5 and 0.7 < variances.mean() < 1.2


def test_the_offset_of_a_phrase_with_few_sounds_is_nearer_the_truth_than_its_mean():
    rng, own = np.random.default_rng(0), printer()
    suited, frames = own.suited_to([drawn(rng, 60_000)]), drawn(rng, 8000)
    count, along = suited.axes.shape[1], (frames - own.mean) * own.scale @ suited.axes[:, 1:]
    sounds = (np.hstack([frames, frames**2]) @ own.natural.T + own.log_consts).argmax(1)
    phrases = [np.flatnonzero(sounds % 32 == each) for each in range(32)]
    found = [suited.prints(frames[rows], [0, len(rows)])[0][0, 1 - count :] for rows in phrases]
    assert np.square(found).sum() < 0.6 * np.square([along[rows].mean(0) for rows in phrases]).sum()
