import gc
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

import kaldi_bayes as kb
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.speaker.folds import Folds
from kaldi_bayes.speaker.profile import Profile
from tests.io.helpers import assert_same
from tests.small_recipe import subset

MODEL, GRAPH = "exp/tri3_bayes", "exp/tri3/graph"


@pytest.fixture
def speech(recipe):
    subset(Path("data/small"), Path("data/one"), 1)
    return dict(kb.read_features("data/one", MODEL))


def costs(lattices):
    return [lattice.nbest(1).acoustic_costs[0] for lattice in lattices.values()]


def profiles():
    gc.collect()
    return sum(type(each) in (Folds, Profile) for each in gc.get_objects())


def test_it_gives_the_commands_lattices_from_raw_features_too(speech, cli):
    cli("decode", "--nj=1", "--beam=10", "--skip-scoring", GRAPH, "data/one", f"{MODEL}/out")
    decoder, data = kb.Decoder(MODEL, GRAPH, beam=10), DataDir(Path("data/one"))
    found = decoder.decode(speech)
    assert_same(found, dict(kb.read_lattices(f"{MODEL}/out")))
    raw = decoder.decode({utt: data.raw_features(utt) for utt in speech})
    assert costs(raw) == pytest.approx(costs(found), rel=1e-3)


def test_it_reads_the_graph_once_keeps_nothing_and_outlives_a_failed_call(speech, caplog):
    decoder, (first, second, *_) = kb.Decoder(MODEL, GRAPH, beam=9), speech.values()
    wanted = costs(decoder.decode({"any key": first}))
    Path(GRAPH, "HCLG.fst").unlink()
    files, before = os.listdir("/dev/fd"), profiles()
    with pytest.raises(kb.UtteranceError, match="Cannot decode bad"):
        decoder.decode({"bad": first * 1e9})
    with pytest.raises(kb.InputError, match="dimension"):
        decoder.decode({"bad": first[:, :7]})
    assert list(decoder.decode({"bad": first * np.nan, "good": second})) == ["good"]
    assert "Cannot decode bad" in caplog.text and decoder.decode({}) == {}
    assert costs(pickle.loads(pickle.dumps(decoder)).decode({"": first})) == wanted
    assert profiles() == before
    assert len(os.listdir("/dev/fd")) == len(files)


def test_a_profile_is_the_commands_and_a_failed_call_leaves_it_as_it_was(speech, cli):
    options = "--nj=1", "--beam=9", "--skip-scoring", "--save-states"
    enrolment = "--enrol-data=data/one", "--lang=data/lang"
    cli("decode", *options, *enrolment, GRAPH, "data/one", f"{MODEL}/out")
    decoder = kb.Decoder(MODEL, GRAPH, beam=9)
    ours, theirs = decoder.new_speaker(), decoder.new_speaker()
    decoder.enrol(ours, speech, DataDir(Path("data/one")).text, "data/lang")
    with pytest.raises(kb.UtteranceError):
        decoder.decode({"bad": np.full((9, 40), 1e9)}, speaker=ours)
    assert_same(decoder.decode(speech, speaker=ours), dict(kb.read_lattices(f"{MODEL}/out")))
    theirs.load(f"{MODEL}/out/states/te00.state")
    later = dict(list(speech.items())[:1])
    found = [costs(decoder.decode(later, speaker=each)) for each in (ours, theirs, None)]
    assert found[0] == found[1] != found[2]
    with pytest.raises(kb.InputError, match="new_speaker"):
        decoder.decode(later, speaker=kb.SpeakerState.incremental(MODEL))
