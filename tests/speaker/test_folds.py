"""The model of a speaker that `decode` uses, against a plain reference."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

from kaldi_bayes.errors import InputError
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.inference.lists import aligned, costs_in_order, utterance_of_list
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.recognition.learners import blocks_of
from kaldi_bayes.settings import constants
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.model import Speaker, SpeakerModel
from kaldi_bayes.speaker.profile import Profile
from kaldi_bayes.speaker.sample import Sample
from kaldi_bayes.speaker.tree import spreads_of
from kaldi_bayes.transforms.mapping import Dmt
from tests.factories import (
    pdf_loglikes,
    random_alignment,
    random_prior,
    sample_features,
    search_loglikes,
    tiny_model,
)
from tests.online.speech import MODEL, bound, speak, transcribed
from tests.speaker import reference
from tests.speaker.reference import extended

PLAIN = tiny_model(np.random.default_rng(0), gaussians_per_pdf=1)
G, PDF = PLAIN.gaussians, PLAIN.transitions.pdf
FAR = np.array([[1.5, 0.6, 1.0], [-0.4, 0.8, -1.5]])  # of the means
ACWT, STATS_WEIGHT = 0.1, 0.5
MAPPING = np.array([[1.2, 0.1, 0.3], [-0.1, 0.9, -0.2]])
DMT = Dmt(PLAIN.fingerprint, np.zeros(len(G), np.int64), MAPPING[None])


def mapped(means, dmt):
    return G.with_means(means if dmt is None else extended(means) @ MAPPING.T)


def keyed(utterances):
    return {f"u{i}": replace(each, key=f"u{i}") for i, each in enumerate(utterances)}


def prepared(profile, utterances):
    speech = keyed(utterances)
    return profile.prepared(list(speech), speech.__getitem__)[0], speech


def costs(profile, utterance):
    return costs_in_order(utterance, profile.rescore(utterance).lattice)


def plain_profile(transform, dmt=None, **options):
    form = {"transform": transform, "num_classes": 1, "silence_weight": 1.0}
    prior = random_prior(np.random.default_rng(1), PLAIN, spread=0.5, **form)
    own = RescoreOptions(method="map", supervision="lattice", acwt=ACWT, tolerance=0.0)
    method = new_method([Stream(PLAIN, prior, dmt=dmt)], own)
    model = SpeakerModel(method, SpeakerModelOptions(**options))
    return Profile(model), prior.distribution.likeliest


def accented(count):
    """A slow speaker who is far from the model. The first utterance has three hypotheses."""
    rng, utterances = np.random.default_rng(2), []
    accent = rng.normal(size=G.means.shape) / 2
    for number in range(count):
        phones = [[1, *rng.permutation([2, 3, 4]).tolist()] for _ in range(1 if number else 3)]
        paths = [random_alignment(rng, PLAIN, each, 32) for each in phones]
        features = sample_features(rng, PLAIN, paths[0]) + accent[PDF[paths[0]]]
        zeros = np.zeros(len(paths))
        utterances.append(utterance_of_list(extended(features) @ FAR.T, paths, zeros, zeros))
    return utterances


@pytest.fixture
def means_only(monkeypatch):
    """Leave the tree only the exact part: its nested levels' means, with their usual spreads."""
    monkeypatch.setitem(constants.TREE_SPREADS, "region", 1e-9)
    for name in ("VARIANCE_FRAMES", "SPREAD_FRAMES", "STRAYING"):
        monkeypatch.setattr(constants, name, 1e12)


def shifts_after(profile, others, residuals):
    pdfs = np.concatenate([PDF[u.lattice.tids] for u in others])
    states = [PLAIN.transitions.state[u.lattice.tids] for u in others]
    novelty = 4 / (1 + np.concatenate([*map(reference.run_lengths, states)]))
    sums = np.zeros_like(G.means)
    np.add.at(sums, pdfs, novelty[:, None] * residuals)
    counts = np.bincount(pdfs, novelty, len(G))
    return reference.tree_shifts(profile.model.trees[0], spreads_of({}), counts, sums)


def with_rate(loglikes, utterances, power):
    first = utterances[0].lattice.tids.reshape(3, -1)[loglikes.argmax()]
    weight = reference.rate_weight(PLAIN, [first, *(u.lattice.tids for u in utterances[1:])], power)
    assert weight < 0.8
    return -loglikes.max() - weight * (loglikes - loglikes.max())


@pytest.mark.parametrize(("weight", "variance"), [(0.15, 0.5), (0.6, 0.05)])
def test_scores_under_a_transform_of_the_means_are_the_references(means_only, weight, variance):
    options = {"hypothesis_weight": weight, "utterance_variance": variance, "rate_power": 1.2}
    (profile, prior), utterances = plain_profile("mllr", **options), accented(8)
    folds, speech = prepared(profile, utterances)
    own, *others = speech.values()
    # Half a weight on the statistics is the same as twice the variances.
    halved = replace(G, inv_vars=G.inv_vars * STATS_WEIGHT)
    pairs = [(u.features, PDF[u.lattice.tids]) for u in others]
    speaker, covariance = reference.mllr_speaker(halved, prior, pairs, weight, variance)
    means = extended(G.means) @ speaker.T
    shifts = shifts_after(profile, others, np.concatenate([x - means[pdfs] for x, pdfs in pairs]))

    def loglikes(transform):
        moved = G.with_means(extended(G.means) @ transform.T + shifts)
        return reference.path_loglikes(moved, own.features, paths)

    paths = PDF[own.lattice.tids.reshape(3, -1)]
    precision = np.linalg.inv(covariance + variance * np.linalg.inv(prior.precision[0]))
    linear = np.einsum("dij,dj->di", precision, speaker)
    for share, pdfs in zip(softmax(ACWT * loglikes(speaker)), paths, strict=True):
        quadratic, pull = reference.mllr_sums(halved, own.features, pdfs, shifts[pdfs])
        precision, linear = precision + share * quadratic, linear + share * pull
    wanted = loglikes(np.linalg.solve(precision, linear[..., None])[..., 0])
    assert costs(folds, own) == pytest.approx(with_rate(wanted, utterances, 1.2), abs=0.02)


@pytest.mark.parametrize("dmt", [None, DMT], ids=["plain", "dmt"])
def test_scores_under_a_transform_of_the_features_are_the_references(means_only, dmt):
    """A DMT maps the shifted means. The transform and the shifts are learnt without it."""
    options = {"hypothesis_weight": 1.0, "utterance_variance": 0, "rate_power": 1.2}
    (profile, prior), utterances = plain_profile("fmllr", dmt, **options), accented(81)
    folds, keyed_speech = prepared(profile, utterances)
    speech = [*keyed_speech.values()]
    own, others = speech[0], [each for place, each in enumerate(speech) if place % 8]
    x = np.concatenate([u.features for u in others]).astype(float)
    pdfs = np.concatenate([PDF[u.lattice.tids] for u in others])
    W = reference.fmllr_mode(G, prior, x, pdfs, np.full(len(x), STATS_WEIGHT))
    moved = mapped(G.means + shifts_after(profile, others, extended(x) @ W.T - G.means[pdfs]), dmt)
    paths = PDF[own.lattice.tids.reshape(3, -1)]
    wanted = reference.path_loglikes(moved, extended(own.features) @ W.T, paths)
    wanted += len(own.features) * np.linalg.slogdet(W[:, :-1])[1]
    # Among so many others, the utterance's own transform is all but the speaker's.
    assert costs(folds, own) == pytest.approx(with_rate(wanted, utterances, 1.2), abs=0.4)


@pytest.mark.parametrize("dmt", [None, DMT], ids=["plain", "dmt"])
def test_a_search_gets_the_likelihoods_under_the_samples_transform(dmt):
    (profile, prior), speech = plain_profile("fmllr", dmt), keyed(accented(5)[1:])
    sample = Sample.whole(list(speech.values()))
    speaker, gain, _ = sample.fit(profile.so_far, 0.5, 1e-4)
    x = np.concatenate([u.features for u in speech.values()])
    pdfs = np.concatenate([PDF[u.lattice.tids] for u in speech.values()])
    W = reference.fmllr_mode(G, prior, x.astype(float), pdfs, np.full(len(x), 0.5 * STATS_WEIGHT))
    found = search_loglikes(speaker.scores(x))
    wanted = pdf_loglikes(mapped(G.means, dmt), extended(x) @ W.T)
    assert found == pytest.approx(wanted, abs=0.1, rel=0.02) and gain > 1


def new_profile(transform="mllr", **options):
    method = bound(form={"transform": transform}, supervision="arcs")
    return blocks_of("folds", method, [SpeakerModelOptions(**{"rate_power": 0, **options})])()


def test_a_fold_is_scored_with_what_the_other_folds_say_and_nothing_of_its_own(means_only):
    def first_costs(*changes):
        speech = [transcribed(each) for each in speak(np.random.default_rng(0), 16)]
        for place in changes:
            speech[place].features[:] += 1
        profile, speech = prepared(plain_profile("mllr")[0], speech)
        return costs(profile, speech["u0"])

    assert first_costs(8) == pytest.approx(first_costs(), abs=5e-3)
    assert first_costs(9) != pytest.approx(first_costs(), abs=0.02)


def test_one_long_utterance_is_cut_into_folds_and_gains_from_the_tree():
    rng = np.random.default_rng(0)
    parts, accent = [*map(transcribed, speak(rng, 60))], rng.normal(size=(9, 2))
    tids = np.concatenate([each.lattice.tids for each in parts])
    features = np.concatenate([each.features for each in parts]) + accent[PDF[tids]]
    states, zeros = np.arange(61), np.zeros(60)
    lattice = SortedLattice(
        61, states[:-1], states[1:], states[1:], zeros, zeros, 40 * states, tids
    )

    def cost(tree_weight):
        whole = replace(aligned(features, tids), lattice=lattice)
        profile, speech = prepared(new_profile(tree_weight=tree_weight), [whole])
        found = profile.rescore(speech["u0"]).lattice
        assert np.array_equal(found.tids, tids)
        return found.acoustic_cost.sum() / len(tids)

    assert cost(1) < cost(0) - 0.1  # nats a frame


def test_each_piece_is_scored_by_a_model_of_just_the_other_pieces(means_only, monkeypatch):
    rng, biases, seen = np.random.default_rng(0), np.array([0.0, 0.9, 0.3]), []
    parts = [transcribed(each) for bias in biases for each in speak(rng, 8, bias)]
    tids, states, zeros = (
        np.concatenate([each.lattice.tids for each in parts]),
        np.arange(25),
        np.zeros(24),
    )
    features = sample_features(rng, PLAIN, tids) + np.repeat(biases, 320)[:, None]
    lattice = SortedLattice(
        25, states[:-1], states[1:], states[1:], zeros, zeros, 40 * states, tids
    )
    profile, prior = plain_profile("mllr", utterance_variance=0)
    folds, speech = prepared(profile, [replace(aligned(features, tids), lattice=lattice)])
    rescore = Speaker.rescore
    monkeypatch.setattr(Speaker, "rescore", lambda s, u: seen.append(s.mode(0)[0]) or rescore(s, u))
    folds.rescore(speech["u0"])
    halved = replace(G, inv_vars=G.inv_vars * STATS_WEIGHT)
    pieces = list(zip(np.split(features, 3), np.split(PDF[tids], 3), strict=True))
    for place, found in zip(range(3), seen, strict=True):
        others = pieces[:place] + pieces[place + 1 :]
        assert found == pytest.approx(
            reference.mllr_speaker(halved, prior, others, 1, 1e-9)[0], abs=0.01
        )


def test_a_lone_utterance_of_a_known_speaker_is_scored_by_what_was_known_before_it():
    profile, (own, *earlier) = plain_profile("mllr", rate_power=0)[0], accented(4)
    prepared(profile, earlier)
    own = replace(own, features=own.features + 0.5)
    wanted = costs_in_order(own, profile.score(own).lattice)
    folds, speech = prepared(profile, [own])
    assert costs(folds, speech["u0"]) == pytest.approx(wanted, abs=0.01)


def test_the_transform_for_kaldi_takes_the_speakers_bias_out():
    speech = [transcribed(each) for each in speak(np.random.default_rng(0), 150, bias=0.4)]
    model = new_profile().model
    of_means = Profile(replace(model, feature_stream=new_profile("fmllr").model.method.streams[0]))
    for profile in (new_profile("fmllr"), of_means):
        prepared(profile, speech)
        found = profile.speaker_transform()
        assert found == pytest.approx(np.array([[1, 0, -0.4], [0, 1, -0.4]]), abs=0.08)


def test_a_speakers_shifts_are_added_after_a_transform_of_the_means():
    rng, (stream,) = np.random.default_rng(0), new_profile().model.method.streams
    g, transform = MODEL.gaussians, rng.normal(size=(1, 2, 3))
    shifts = rng.normal(size=g.means.shape)
    family = Stream(MODEL, stream.prior, own=g.with_means(g.means + shifts)).family
    wanted = g.means @ transform[0, :, :2].T + transform[0, :, 2] + shifts
    assert family.adapt(transform).means == pytest.approx(wanted, abs=1e-5)
    assert family.means32(transform, np.arange(len(g))) == pytest.approx(wanted, abs=1e-5)


def sample_profile():
    """The profile in `samples/`: three transcribed utterances, and three with hypotheses."""
    profile, speech = new_profile("fmllr"), speak(np.random.default_rng(3), 6)
    for utterance in speech[:3]:
        profile.learn(transcribed(utterance))
    prepared(profile, speech[3:])
    return profile


def later_costs(profile):
    profile, speech = prepared(profile, speak(np.random.default_rng(4), 2))
    return np.array([costs(profile, each) for each in speech.values()])


def test_a_saved_profile_goes_on_as_if_it_had_never_stopped(tmp_path):
    sample_profile().save(tmp_path / "state")
    wanted, resumed, stored = later_costs(sample_profile()), *map(new_profile, ["fmllr"] * 2)
    resumed.load(tmp_path / "state")
    stored.load(Path(__file__).with_name("samples") / "profile_v3.state")
    assert np.array_equal(later_costs(resumed), wanted)
    assert later_costs(stored) == pytest.approx(wanted, abs=0.2)
    assert np.abs(later_costs(new_profile("fmllr")) - wanted).max() > 0.5
    with pytest.raises(InputError, match="another model and form"):
        new_profile().load(tmp_path / "state")


def test_a_profile_and_an_incremental_state_open_each_others_files(tmp_path):
    profile, state = new_profile(), blocks_of("incremental", bound())()
    profile.load(Path(__file__).parents[1] / "online/samples/vb_v2.state")
    profile.save(tmp_path / "state")
    state.load(tmp_path / "state")
    assert state.histories[0].speaker.mode(0) == pytest.approx(profile.so_far.mode(0))
    assert profile.so_far.mode(0) != pytest.approx(new_profile().so_far.mode(0), abs=0.05)
