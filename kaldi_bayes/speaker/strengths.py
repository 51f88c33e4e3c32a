"""Learn, from transcribed speakers, how far each part of a speaker's model should move."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.inference.yu_gales.estimates import Map
from kaldi_bayes.settings import constants
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.model import SpeakerModel
from kaldi_bayes.speaker.sample import Sample
from kaldi_bayes.speaker.statistics import SpeakerStats
from kaldi_bayes.speaker.tree import LEVELS, spreads_of


def learnt_strengths(stream: Stream, speakers: Iterable[Iterable[Utterance]]) -> dict[str, float]:
    """Return `Prior.strengths`: the spread of each level of the tree, and of the utterances.

    One half of each speaker's utterances gives a transform, and the other half shows what that
    leaves. The speakers are read until there is enough speech, so they should be in no order. If
    none has two utterances, nothing is learnt.
    """
    stream = replace(stream, prior=replace(stream.prior, strengths={}))
    model = SpeakerModel(Map([stream], RescoreOptions(method="map")), SpeakerModelOptions())
    agreements, strays, frames = [], np.zeros(2), 0
    for utterances in speakers:
        kept = _some_of(utterances)
        with suppress(*UNUSABLE):
            if len(first := kept[::2]) < len(kept):
                start = Sample.whole(first).fit(model.stranger, 1, constants.ROUGHLY).speaker
                parts = [start.statistics(start.hear(each), whole=True) for each in kept]
                seen, unseen = (sum(parts[half::2], SpeakerStats()) for half in (0, 1))
                agreements.append(start.given(seen).agreements(seen, unseen)[0])
                strays += unseen.strays
                frames += sum(len(each.features) for each in kept)
        if frames > constants.LEARNING_FRAMES:
            break
    if not agreements:
        return {}
    spreads = sum(agreements[1:], agreements[0]).spreads(spreads_of({}))
    utterance = constants.UTTERANCE_SPREAD * SpeakerStats(strays=strays).straying
    return dict(zip(LEVELS, spreads.tolist(), strict=True)) | {"utterance": utterance}


def _some_of(utterances: Iterable[Utterance]) -> list[Utterance]:
    kept, frames = [], 0
    for utterance in utterances:
        kept.append(utterance)
        if (frames := frames + len(utterance.features)) > constants.SPREAD_FRAMES and len(kept) > 1:
            break
    return kept
