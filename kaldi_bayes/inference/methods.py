"""The table of methods."""

from collections.abc import Callable, Sequence

from kaldi_bayes.inference.direct import FrameIndependent
from kaldi_bayes.inference.estimates import Map, MaximumLikelihood, VariationalBayes
from kaldi_bayes.inference.search import Method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.settings.adaptation import RescoreOptions

# All but `none`, which takes a model and no prior: `direct.Unadapted`.
METHODS: dict[str, Callable[[Sequence[Stream], RescoreOptions], Method]] = {
    "vb": VariationalBayes,
    "map": Map,
    "ml": MaximumLikelihood,
    "fi": FrameIndependent,
}
