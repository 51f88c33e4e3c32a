"""What is no speech of the speaker's does not move their model, in any block."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from kaldi_bayes.inference.lists import aligned, costs_in_order, utterance_of_list
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.recognition.learners import blocks_of
from kaldi_bayes.settings.adaptation import AdaptOptions, RescoreOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.blocks import Supervised
from kaldi_bayes.speaker.model import SpeakerModel
from kaldi_bayes.speaker.sample import Sample
from kaldi_bayes.transforms.mixture import TransformMixture
from tests.factories import random_alignment, random_prior, sample_features, tiny_model
from tests.speaker.test_folds import keyed, prepared

DIM = 8
MODEL = tiny_model(np.random.default_rng(0), DIM, 2, 12)
PRIOR = random_prior(np.random.default_rng(1), MODEL, transform="fmllr", spread=0.1)


def said(rng, bias, phones=12, scale=1.0):
    tids = random_alignment(rng, MODEL, [1, *rng.integers(2, 14, phones).tolist()], 6 * phones)
    return aligned(scale * sample_features(rng, MODEL, tids) + bias, tids)


def with_click(rng):
    utterance = said(rng, 0.3)
    utterance.features[20] = 1e4
    return utterance


ODD = {
    "a hum": lambda rng: aligned(
        np.full((3000, DIM), 1.5), random_alignment(rng, MODEL, [3], 3000)
    ),
    "a click": with_click,
    "loud": lambda rng: said(rng, 0, 200, 30.0),
    "another voice": lambda rng: said(rng, -2.0, 200),
}


def harm(block, odd, place, is_robust=True):
    """Return the nats a frame that an odd utterance costs the last four of the others."""

    def cost(speech):
        method = new_method([Stream(MODEL, PRIOR)], RescoreOptions(supervision="lattice"))
        new = blocks_of(block, method, [SpeakerModelOptions(tree_weight=0)])
        model = replace(new.args[0], is_robust=is_robust)
        state, speech = prepared(new.func(model, *new.args[1:]), speech)
        found = [costs_in_order(u, state.rescore(u).lattice)[0] for u in speech.values()]
        return np.mean(found[-4:]) / 72

    rng = np.random.default_rng(2)
    speech = [said(rng, 0.3) for _ in range(12)]
    return cost([*speech[:place], ODD[odd](rng), *speech[place:]]) - cost(speech)


@pytest.mark.parametrize("odd", ODD)
@pytest.mark.parametrize(("block", "place"), [("folds", 0), ("speaker", 0), ("incremental", 5)])
def test_an_odd_utterance_costs_the_others_little_and_is_named(block, place, odd, caplog):
    with caplog.at_level(logging.INFO):
        assert harm(block, odd, place) < 0.12
    assert {record.args[0] for record in caplog.records} == {f"u{place}"}
    assert harm("speaker", odd, place, is_robust=False) > 0.4


@pytest.mark.parametrize("odd", ["a hum", "a click", "loud"])
def test_nor_does_it_move_the_transform_of_align(odd):
    rng = np.random.default_rng(2)
    method = Supervised(Stream(MODEL, PRIOR), AdaptOptions(), PRIOR.space.free)
    speech = [*(said(rng, 0.3) for _ in range(30)), ODD[odd](rng)]
    first, *rest, last = map(method.statistics, speech)
    total = sum(rest, first)
    assert method.transform(total + last) == pytest.approx(method.transform(total), abs=0.1)


def test_another_voice_moves_neither_a_samples_transform_nor_the_speakers_statistics():
    rng, method = np.random.default_rng(0), new_method([Stream(MODEL, PRIOR)], RescoreOptions())
    stranger = SpeakerModel(method, SpeakerModelOptions()).stranger
    speech, odd = [said(rng, 0.3, 60) for _ in range(15)], said(rng, -1.0, 60)
    alone, among = (
        Sample.whole(each).fit(stranger, 1, 1e-3).speaker for each in (speech, [*speech, odd])
    )
    assert among.mode(0) == pytest.approx(alone.mode(0), abs=0.03)
    own, other = (alone.statistics(alone.hear(u), whole=True) for u in (speech[0], odd))
    assert own.rate.visits > 100 and other.rate.visits < 10
    assert other.transforms[0].count < 0.1 * own.transforms[0].count


def test_a_sample_is_filled_by_speech_and_not_by_one_utterance():
    rng, method = np.random.default_rng(0), new_method([Stream(MODEL, PRIOR)], RescoreOptions())
    speech = keyed([ODD["a hum"](rng), *(said(rng, 0, 100) for _ in range(9))])
    sample = Sample.of(
        SpeakerModel(method, SpeakerModelOptions()), list(speech), speech.__getitem__, 10
    )
    assert [each.key for each in sample.utterances] == ["u0", "u8", "u4", "u2", "u6"]


@pytest.mark.parametrize("block", ["utterance", "incremental", "speaker", "folds"])
def test_a_second_stream_that_cannot_reach_the_speaker_gets_no_weight(block):
    of_means = random_prior(np.random.default_rng(1), MODEL, num_classes=1)
    wide = random_prior(np.random.default_rng(1), MODEL, transform="fmllr", spread=0.3)
    streams = [Stream(MODEL, wide, 0.6), Stream(MODEL, of_means, 0.4)]

    def costs(scale, streams, **options):
        rng, method = np.random.default_rng(2), new_method(streams, RescoreOptions(**options))
        speech = [said(rng, 0.3, 40, scale) for _ in range(3)]
        state, speech = prepared(blocks_of(block, method)(), speech)
        return [costs_in_order(u, state.rescore(u).lattice)[0] for u in speech.values()]

    if block != "folds":  # There, held-out speech has a say too.
        assert costs(1, streams) == pytest.approx(costs(1, streams, si_weight=0.4))
    alone = costs(2.5, [Stream(MODEL, wide)])
    assert costs(2.5, streams) == pytest.approx(alone, rel=2e-3)
    assert costs(2.5, streams, si_weight=0.4) != pytest.approx(alone, rel=0.02)


@pytest.mark.parametrize(("kind", "is_kept"), [("features", False), ("means", True)])
def test_the_second_stream_rescores_only_if_held_out_speech_does_not_speak_against_it(
    kind, is_kept
):
    of_means = random_prior(np.random.default_rng(1), MODEL, num_classes=1)
    streams = [Stream(MODEL, PRIOR, 0.6), Stream(MODEL, of_means, 0.4)]

    def streams_in_use(count, **options):
        rng, speech = np.random.default_rng(2), []
        for _ in range(count):  # Scaling suits fMLLR, and scaling only the means suits MLLR.
            tids = said(rng, 0, 60).lattice.tids
            features = sample_features(
                rng, MODEL, tids, 1.4 * np.eye(DIM, DIM + 1) if kind == "means" else None
            )
            speech.append(aligned(features * (1.3 if kind == "features" else 1), tids))
        folds, speech = prepared(
            blocks_of("folds", new_method(streams, RescoreOptions(**options)))(), speech
        )
        return len(folds.rescore(speech["u0"]).streams)

    assert streams_in_use(6) == 1 + is_kept
    assert streams_in_use(2) == streams_in_use(6, si_weight=0.4) == 2


def streams_after_the_test(priors, speech, **options):
    streams = [
        Stream(MODEL, prior, weight) for prior, weight in zip(priors, (0.6, 0.4), strict=True)
    ]
    method = new_method(streams, RescoreOptions(**options))
    stranger = SpeakerModel(method, SpeakerModelOptions()).stranger
    fitted = (sample := Sample.whole(speech)).fit(stranger, 1, 1e-3)
    assert len(fitted.speaker.method.streams) == 2
    return len(sample.tested(stranger, fitted).method.streams)


def held_at(bias):
    """Return a prior under which the means move by this much, and hardly otherwise."""
    prior = random_prior(np.random.default_rng(1), MODEL, num_classes=1, spread=1e-3)
    mean = np.column_stack([np.eye(DIM), np.full(DIM, bias)])[None]
    return replace(
        prior, distribution=TransformMixture.of(replace(prior.distribution.likeliest, mean=mean))
    )


def test_a_stream_that_leads_only_on_the_speech_that_it_has_seen_ousts_no_other():
    rng = np.random.default_rng(0)
    free = random_prior(rng, MODEL, transform="fmllr", spread=0.3)
    assert streams_after_the_test([free, held_at(0)], [said(rng, 0, 10) for _ in range(4)]) == 2


@pytest.mark.parametrize(("others", "streams"), [(0, 1), (3, 2)])
def test_a_lead_counts_only_if_it_is_beyond_chance(others, streams):
    rng = np.random.default_rng(0)
    speech = [said(rng, bias, 40) for bias in [0.2] * 5 + [-0.2] * others]
    assert streams_after_the_test([held_at(0.2), held_at(-0.2)], speech) == streams


@pytest.mark.parametrize(("handicap", "streams"), [(0, 2), (30, 1)])
def test_a_stream_that_trails_is_kept_where_hypotheses_compete(handicap, streams):
    rng, speech = np.random.default_rng(0), []
    for _ in range(5):
        utterance = said(rng, 0.2, 40)
        twice = np.tile(utterance.lattice.tids, (2, 1))
        twice[1] = random_alignment(rng, MODEL, rng.integers(2, 14, 40).tolist(), twice.shape[1])
        speech.append(utterance_of_list(utterance.features, twice, [0, handicap], [0, 0]))
    priors = held_at(0.2), held_at(-0.2)  # At this acoustic scale, the handicap alone decides.
    assert streams_after_the_test(priors, speech, acwt=1e-6) == streams
