"""The table of methods."""

from collections.abc import Sequence
from importlib import import_module

from kaldi_bayes.inference.search import Method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.options import Options, pick
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.dmap import DmapOptions
from kaldi_bayes.settings.sampling import SamplingOptions

# Each method's module, which is imported only if it is used, its class, and the options that the
# class takes after the streams and RescoreOptions. `none` has no streams: see `direct.Unadapted`.
METHODS: dict[str, tuple[str, str, tuple[type[Options], ...]]] = {
    "vb": ("estimates", "VariationalBayes", ()),
    "map": ("estimates", "Map", ()),
    "ml": ("estimates", "MaximumLikelihood", ()),
    "fi": ("direct", "FrameIndependent", ()),
    "dmap": ("dmap", "DiscriminativeMap", (DmapOptions,)),
    "stmb": ("marginal_bounds", "SimpleBound", (SamplingOptions,)),
    "etmb": ("marginal_bounds", "ExtendedBound", (SamplingOptions,)),
    "gibbs": ("gibbs", "Gibbs", (SamplingOptions,)),
}


def new_method(
    streams: Sequence[Stream], options: RescoreOptions, extras: Sequence[Options] = ()
) -> Method:
    """Return the method that `options` names, with its own options taken from `extras`."""
    module, name, kinds = METHODS[options.method]
    build = getattr(import_module(f"{__package__}.{module}"), name)
    method: Method = build(streams, options, *(pick(extras, kind) for kind in kinds))
    return method
