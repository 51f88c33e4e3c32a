"""An object gives the same results after its files have gone."""

import os
import shutil
from pathlib import Path

import pytest
import soundfile

import kaldi_bayes as kb
from kaldi_bayes.experiment.data_dir import DataDir
from tests.conftest import TOY
from tests.io.helpers import assert_same

pytestmark = pytest.mark.usefixtures("recipe")

UTT = "te00-00"


def remove_files():
    """Leave only a copy of the lang directory, in another working directory."""
    home = Path.cwd()
    shutil.copytree("data/lang", home.parent / "elsewhere/lang")
    os.chdir(home.parent / "elsewhere")
    shutil.rmtree(home)


@pytest.mark.parametrize("model", ["exp/tri3_bayes", "exp/tri3"])
def test_a_decoder_and_an_aligner_need_no_file(model):
    speech, text = {UTT: kb.read_features("data/small", model)[UTT]}, DataDir("data/small").text
    samples, rate = soundfile.read(TOY / "recordings/dialogue.flac", 24000)

    def made():
        return kb.Decoder(model, "exp/tri3/graph"), kb.Aligner(model, "data/lang")

    def results(decoder, aligner, lang):
        decoder.enrol(speaker := decoder.new_speaker(), speech, text, lang)
        lattice = decoder.decode(speech, speaker=speaker)[UTT]
        words = decoder.transcribe(samples, rate)
        aligned = aligner.align_audio(samples, rate, " ".join(word.label for word in words))
        return lattice.acoustic_cost.tolist(), decoder.timed_words(lattice), words, aligned.words

    wanted, unused = results(*made(), "data/lang"), made()
    remove_files()
    assert results(*unused, "lang") == wanted


def test_a_rescorer_and_a_state_keep_their_priors():
    model = "exp/tri3_bayes"
    features = kb.read_features("data/small", model)[UTT]
    nbest = dict(kb.read_lattices("exp/tri3/decode_small.si"))[UTT].nbest(3)
    listed = features, nbest.alignments, nbest.graph_costs, nbest.acoustic_costs
    makers = kb.Rescorer, kb.SpeakerState.incremental, kb.SpeakerState.online
    wanted = [make(model).rescore_nbest(*listed) for make in makers]
    unused = [make(model) for make in makers]
    remove_files()
    assert_same([each.rescore_nbest(*listed) for each in unused], wanted)


def test_a_file_that_only_some_calls_need_is_missed_only_by_those():
    for name in ("word_boundary.int", "align_lexicon.int"):
        Path("exp/tri3/graph/phones", name).unlink(missing_ok=True)
    decoder = kb.Decoder("exp/tri3_bayes", "exp/tri3/graph")
    shutil.copy("data/lang/phones/word_boundary.int", "exp/tri3/graph/phones")
    lattice = decoder.decode({UTT: kb.read_features("data/small", "exp/tri3")[UTT]})[UTT]
    with pytest.raises(kb.InputError, match="has neither word_boundary"):
        decoder.timed_words(lattice)
