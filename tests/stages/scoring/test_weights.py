import shutil

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.settings.scoring import WeightOptions
from kaldi_bayes.stages.scoring.weights import tune_alike


def test_equal_lattices_get_equal_weights_whatever_an_earlier_scoring_recorded(toy):
    decodes = [DecodeDir("exp/tri2/decode_test"), DecodeDir("exp/tri2/copy")]
    shutil.copytree(decodes[0].path, decodes[1].path, symlinks=True)
    io.write_file(decodes[0].scoring_dir / "best_wer", b"%WER 1.00 [ 1 / 100 ] x/wer_90_0.0\n")
    assert decodes[0].recorded_weights() == (90, 0)
    first, second = tune_alike(DataDir("data/test"), LangDir("data/lang"), decodes, WeightOptions())
    assert first == second != (90, 0)
