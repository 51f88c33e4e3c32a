"""No public call crashes or misreads, whatever it is given and from whichever thread."""

import copy
import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import kaldi_bayes as kb
from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from tests.conftest import rewrite
from tests.io.helpers import assert_same
from tests.small_recipe import write

EXP = "exp/tri2_bayes"


@pytest.fixture
def speech(recipe):
    features = kb.read_features("data/small", EXP)
    lattices = dict(kb.read_lattices("exp/tri2/decode_small"))
    utt = min(features, key=lambda utt: len(features[utt]))
    nbest = lattices[utt].nbest(3)
    listed = features[utt], nbest.alignments, nbest.graph_costs, nbest.acoustic_costs
    return SimpleNamespace(
        features=features, lattices=lattices, utt=utt, lattice=lattices[utt], listed=listed
    )


def in_threads(function, items):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(function, items))
    finally:
        sys.setswitchinterval(interval)


def test_threads_get_their_own_features_from_many_archives_and_ranges(toy):
    data, lines = DataDir("data/test"), []
    for number, utt in enumerate(data.utterances):
        write(f"{utt}.ark", io.MATRIX, {"x": data.raw_features(utt)})
        lines.append(f"{utt} {utt}.ark:2{'[0:20]' * (number % 2)}\n")
    rewrite("data/test/feats.scp", "".join(lines))
    features = kb.read_features("data/test", "exp/tri2")
    alone = list(features.values())
    assert_same(in_threads(features.get, list(features) * 3), alone * 3)


def test_threads_that_share_a_rescorer_or_a_state_get_what_one_thread_does(speech):
    rescorer, utts = kb.Rescorer(EXP), list(speech.features)[:8]

    def rescore(utt):
        return rescorer.rescore_lattice(speech.features[utt], speech.lattices[utt])

    assert_same(in_threads(rescore, utts), list(map(rescore, utts)))
    shared, own = (kb.SpeakerState.incremental(EXP) for _ in range(2))
    together = in_threads(lambda _: shared.rescore_nbest(*speech.listed).tolist(), range(6))
    assert sorted(together) == sorted(own.rescore_nbest(*speech.listed).tolist() for _ in range(6))


def test_objects_in_use_survive_pickling_and_a_change_of_directory(speech, tmp_path):
    io.write_object("one.mat", io.MATRIX, DataDir("data/small").raw_features("te00-00"))
    lines = Path("data/small/feats.scp").read_text().partition("\n")[2]
    rewrite("data/small/feats.scp", f"te00-00 cat one.mat |\n{lines}")
    features, unused = kb.read_features("data/small", EXP), kb.Rescorer(EXP)
    rescorers = [kb.Rescorer(EXP), kb.SpeakerState.incremental(EXP), kb.SpeakerState.online(EXP)]
    costs, frames = [each.rescore_nbest(*speech.listed) for each in rescorers], dict(features)
    saved = pickle.dumps((features, rescorers))
    os.chdir(tmp_path)
    features, copies = pickle.loads(saved)
    assert_same(dict(features), frames)
    assert_same(unused.rescore_nbest(*speech.listed), costs[0])
    for original, twin in zip(rescorers, copies, strict=True):
        assert_same(twin.rescore_nbest(*speech.listed), original.rescore_nbest(*speech.listed))


@pytest.mark.parametrize("field", ["src", "dst", "offsets"])
def test_a_lattice_that_was_spoilt_in_place_is_refused_at_each_use(speech, field):
    lattice, rescorer = speech.lattice, kb.Rescorer(EXP)
    getattr(lattice, field)[1] = 10**9
    for use in (
        lattice.best_words,
        lambda: lattice.nbest(2),
        lambda: rescorer.rescore_lattice(speech.listed[0], lattice),
        lambda: rescorer.posterior(speech.listed[0], lattice),
        lambda: kb.write_lattices("out.ark", {"a": lattice}),
    ):
        with pytest.raises(kb.InputError, match=field):
            use()
    assert f"{field} must" in repr(lattice)


def test_costs_may_be_changed_in_place_and_no_other_lattice_follows(speech):
    lattice, before = speech.lattice, copy.deepcopy(speech.lattice)
    other = replace(lattice)
    lattice.acoustic_cost[:] *= 2
    assert_same(lattice.nbest(5, 0.05).words, before.nbest(5, 0.1).words)
    assert_same(other, before)


def test_a_models_tables_cannot_be_made_writable(recipe):
    model, prior = kb.read_model(EXP), kb.read_prior(EXP)
    for array in (model.offsets, model.pdfs, model.means, prior.classes, prior.mean):
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.setflags(write=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: kb.SpeakerState.incremental(EXP, strategy=2),
        lambda: kb.SpeakerState.online(EXP, step=2),
    ],
)
def test_a_state_is_unmoved_when_the_caller_reuses_a_buffer(speech, make):
    kept, reused, buffers = make(), make(), [each.copy() for each in speech.listed]
    kept.rescore_nbest(*speech.listed)
    reused.rescore_nbest(*buffers)
    for buffer in buffers:
        buffer[:] = 1
    for _ in range(2):
        assert_same(reused.rescore_nbest(*speech.listed), kept.rescore_nbest(*speech.listed))


def wrong_values(value):
    """Yield values that no call can take in place of this one."""
    yield from (object(), [[1], [1, 2]], 1j)
    if isinstance(value, np.ndarray):
        yield from (value * 1j, value.astype(str), value[None], np.ma.masked_all_like(value))
        if value.dtype.kind == "i":
            yield from (value.astype(np.int64) + 2**32, value - 10**6, value + 0.5)
    elif isinstance(value, int | float):
        yield from (np.nan, 10**400 * (-1) ** isinstance(value, int), "1")
    elif isinstance(value, str):
        yield from ("", "a\0b", "a" * 5000, 3)


def test_every_argument_refuses_what_it_cannot_take(speech):
    model, prior, rescorer = kb.read_model(EXP), kb.read_prior(EXP), kb.Rescorer(EXP)
    (frames, alignments, *_), lattice, data = speech.listed, speech.lattice, DataDir("data/small")
    occupancies = kb.forward_backward(model, frames, alignments[0])
    stats = kb.mllr_stats(model, frames, occupancies, prior.classes)
    state = kb.SpeakerState.incremental(EXP)
    for function, *arguments in (
        (kb.Lattice, *vars(lattice).values()),
        (lattice.best_words, 0.1, 0.0),
        (lattice.nbest, 2, 0.1),
        (rescorer.features, data.raw_features(speech.utt), data.cmvn_stats("te00")),
        (rescorer.rescore_lattice, frames, lattice),
        (rescorer.rescore_nbest, *speech.listed),
        (state.rescore_nbest, *speech.listed),
        (state.learn, frames, alignments[0]),
        (state.save, "a.state"),
        (lambda each: kb.SpeakerState.online(EXP, transform=each), np.eye(40, 41)),
        (lambda acwt, n: kb.Rescorer(EXP, acwt=acwt, n=n), 0.1, 3),
        (kb.forward_backward, model, frames, alignments[0]),
        (kb.mllr_stats, model, frames, occupancies, prior.classes),
        (kb.MllrStats, stats.G, stats.k, stats.count),
        (stats.__mul__, 0.5),
        (model.adapted, prior.mean, prior.classes),
        (kb.TransformDistribution, prior.mean, prior.covariance, prior.loading),
        (prior.given, stats),
        (kb.read_features, "data/small", EXP),
        (kb.read_model, EXP),
        (kb.read_prior, EXP),
        (kb.read_words, "data/lang"),
        (kb.read_lattices, "exp/tri2/decode_small"),
        (kb.write_lattices, "out.ark", {"a": lattice}),
    ):
        function(*arguments)
        for index, argument in enumerate(arguments):
            for value in wrong_values(argument):
                with pytest.raises(kb.InputError):
                    function(*arguments[:index], value, *arguments[index + 1 :])


def test_speech_whose_scores_would_overflow_is_refused(speech):
    rescorer, frames = kb.Rescorer(EXP), speech.listed[0]
    for features, transform in ((frames * 1e15, None), (frames, np.eye(40, 41) * 1e15)):
        with pytest.raises(kb.UtteranceError, match="too large"):
            rescorer.rescore_lattice(features, speech.lattice, transform=transform)


def test_a_constructor_that_is_not_for_callers_names_the_function_to_call():
    with pytest.raises(kb.InputError, match="call read_model"):
        kb.Model("final.mdl")
    with pytest.raises(kb.InputError, match="must hold real numbers"):
        kb.NormalWishart(1, ["0"], 3, np.eye(1) * 1j)
