"""The options that only some methods read."""

from kaldi_bayes.options import Options
from kaldi_bayes.settings.dmap import DmapOptions
from kaldi_bayes.settings.sampling import SamplingOptions

METHOD_OPTIONS: tuple[type[Options], ...] = (DmapOptions, SamplingOptions)
