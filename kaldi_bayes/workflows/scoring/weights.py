"""The LM weight and insertion penalty at which a decode directory is read."""

import logging

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.settings.scoring import WeightOptions
from kaldi_bayes.workflows.scoring.grid import best_wer

log = logging.getLogger(__name__)

_USUAL_LMWT = 10


def choose_weights(
    data: DataDir, lang: LangDir, decode: DecodeDir, options: WeightOptions
) -> tuple[float, float]:
    """Return the LM weight and the penalty: those in `options`, or else the directory's best."""
    lmwt, penalty = options.lmwt, options.word_ins_penalty
    if lmwt is not None and penalty is not None:
        return lmwt, penalty
    if (best := decode.recorded_weights()) is None:
        if data.has_text:
            score = best_wer(data, lang, decode)
            best = score.lmwt, float(score.penalty)
        else:
            best = _USUAL_LMWT, 0.0
            if lmwt is None:
                log.warning("With no text to tune it on, --lmwt is %d.", _USUAL_LMWT)
    return best[0] if lmwt is None else lmwt, best[1] if penalty is None else penalty
