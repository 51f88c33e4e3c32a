"""The LM weights and insertion penalties at which decode directories are read."""

import logging
from collections.abc import Sequence

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.settings.scoring import LMWT, WeightOptions
from kaldi_bayes.stages.scoring.grid import DEFAULT_GRID, GridHypotheses
from kaldi_bayes.stages.scoring.plausibility import check_overlap
from kaldi_bayes.stages.scoring.transcripts import has_references, read_references

log = logging.getLogger(__name__)

Weights = tuple[float, float]  # The LM weight and the penalty.


def choose_weights(
    data: DataDir, lang: LangDir, decode: DecodeDir, options: WeightOptions
) -> Weights:
    """Return the weights in `options`, or else those that scoring recorded, or else the best."""
    if recorded := decode.recorded_weights():
        return options.over(*recorded)
    if has_references(data):
        return tune_alike(data, lang, [decode], options)[0]
    if options.lmwt is None:
        log.warning("With no text to tune it on, --lmwt is %g.", LMWT)
    return options.over(LMWT, 0.0)


def tune_alike(
    data: DataDir, lang: LangDir, decodes: Sequence[DecodeDir], options: WeightOptions
) -> list[Weights]:
    """Return each directory's best weights, on one grid and the utterances that all of them have.

    The grid is that of `score`, and any weights that scoring has recorded for one of them.
    """
    if options.lmwt is not None and options.word_ins_penalty is not None:
        return [(options.lmwt, options.word_ins_penalty)] * len(decodes)
    points = [(lmwt, float(penalty)) for lmwt, penalty in DEFAULT_GRID]
    points += filter(None, (decode.recorded_weights() for decode in decodes))
    distinct = dict.fromkeys(options.over(*point) for point in points)
    grid = [(lmwt, str(penalty)) for lmwt, penalty in distinct]
    references = read_references(data)
    searches = [GridHypotheses.search(lang, decode, grid) for decode in decodes]
    for each in searches:
        check_overlap(references, each.keys, data, each.decode)
    shared = set.intersection(*(each.keys for each in searches))
    scores = (each.best(references, shared) for each in searches)
    return [(score.lmwt, float(score.penalty)) for score in scores]
