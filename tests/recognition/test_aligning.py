"""What the aligner adapts to, and how it sets up its searches, on the toy's speech."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from kaldi_bayes.alignment.boundaries import kinds_of
from kaldi_bayes.alignment.graphs import NO_WORD, BestPath
from kaldi_bayes.alignment.search import GAP
from kaldi_bayes.alignment.transcripts import Exact
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.recognition.aligning import SpeakerAligner
from kaldi_bayes.settings.alignment import AlignerOptions
from tests.alignment import toy
from tests.conftest import TOY

SYSTEM, PAUSE = System(toy.SYSTEM.path), toy.LANG.optional_silence[0]


@dataclass
class Known:
    """A transcript whose path is settled. It keeps the last search that it was given."""

    path: BestPath

    def align(self, search, features):
        self.search = search
        return self.path


def aligner(**options):
    return SpeakerAligner(SYSTEM, [PAUSE], AlignerOptions(**options))


def align(features, transcript, keys="a", with_gaps=False, **options):
    return aligner(**options).align(keys, lambda _: features, lambda _: transcript, with_gaps)


@pytest.fixture(scope="module")
def speech():
    features, words = toy.speech(1)
    return features, toy.path_of(words, features)


def test_twice_the_weight_adapts_as_hearing_the_speech_twice_does(speech):
    features, known = speech[0], Known(speech[1])
    once, twice = (align(features, known, keys, stats_weight=0.1).transform for keys in ("a", "ab"))
    weighted = align(features, known, stats_weight=0.2).transform
    assert np.abs(weighted - twice).max() < 0.01 * np.abs(once - twice).max()


@pytest.mark.parametrize("kind", ["gap", "drawn-out phone", "long pause"])
def test_no_gap_drawn_out_phone_or_middle_of_a_long_pause_moves_the_transform(speech, kind):
    features, path = speech
    at = np.argmax(path.phones == PAUSE if kind == "long pause" else path.words != NO_WORD)
    own, rows = path.between(at, at + 1), np.full(300, path.edges[at + 1] - 1)
    own = replace(own, tids=path.tids[rows], edges=np.array([0, 300]))
    if kind == "gap":
        own = replace(own, tids=np.full(300, GAP), phones=[GAP], words=[NO_WORD])
    known, features = Known(BestPath.joined([path, own])), np.vstack([features, features[rows]])
    before = align(features, known)
    features[slice(-200, -100) if kind == "long pause" else slice(-300, None)] += 0.5
    assert before.adapted and np.array_equal(align(features, known).transform, before.transform)


def test_speech_is_adapted_to_though_a_pause_changes_state_far_from_both_its_ends(speech):
    (features, path), tables = speech, toy.scorer().transitions
    moves = [tid for tid in path.tids[: path.edges[1]] if not tables.is_self_loop[tid]]
    loops = [np.flatnonzero(tables.is_self_loop & (tables.state == tables.state[t])) for t in moves]
    tids = np.concatenate(
        [[move, *loop.repeat(150)] for move, loop in zip(moves, loops, strict=True)]
    )
    pause = replace(path.between(0, 1), tids=tids, edges=np.array([0, len(tids)]))
    longer = np.vstack(
        [features, np.resize(features[:5], (len(tids), features.shape[1])), features]
    )
    assert align(longer, Known(BestPath.joined([path, pause, path]))).adapted


def test_boosting_silence_lengthens_the_pauses():
    features, words = toy.speech(1)
    exact, frames = Exact(toy.graph_of(words), AlignerOptions()), []
    for boost in (1e-3, 1.0, 1e3):
        path = align(features, exact, boost_silence=boost).paths["a"]
        frames.append(np.diff(path.edges) @ (path.phones == PAUSE))
    assert frames[0] < frames[1] < frames[2]


def test_a_gap_scores_well_below_the_words_however_badly_the_model_knows_them(speech):
    (features, path), gains = speech, []
    spoken = np.repeat(path.words != NO_WORD, np.diff(path.edges))
    for share in (0, 0.4):  # of other speech that is mixed in
        known, mixed = Known(path), (1 - share) * features + share * features[::-1]
        scorer = align(mixed, known, with_gaps=True, fmllr_update_type="none").scorers(None)
        words = np.subtract(*scorer.along(mixed, path.tids))[spoken].mean()
        gains.append(known.search.gap_gain)
        assert gains[-1] < words - 2
    assert gains[0] > 0 > gains[1]


def test_boundaries_without_the_raw_features_are_close_to_those_with_them(speech, monkeypatch):
    monkeypatch.chdir(TOY)
    (features, path), data = speech, DataDir("data/train")
    raw, kinds = data.raw_features(data.utterances[0]), kinds_of(toy.LANG.phone_labels, [PAUSE])
    aligned = align(features, Known(path))
    recovered, true = (
        aligner().boundaries(aligned, kinds, given)("a")[:, 0] for given in (None, lambda _: raw)
    )
    assert 0 < np.abs(recovered - true).mean() < 0.4
