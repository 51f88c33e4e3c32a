"""The table of methods."""

from collections.abc import Sequence
from importlib import import_module

from kaldi_bayes.inference.hypotheses import Method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.options import Options, pick
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS

# Each method's module, which is imported only if it is used, and its class. The class takes the
# streams, RescoreOptions, and those METHOD_OPTIONS whose `read_with` names the method.
# `none` has no streams: see `unadapted.Unadapted`.
METHODS = {
    "vb": ("yu_gales.estimates", "VariationalBayes"),
    "map": ("yu_gales.estimates", "Map"),
    "ml": ("yu_gales.estimates", "MaximumLikelihood"),
    "fi": ("yu_gales.frame_independent", "FrameIndependent"),
    "dmap": ("raut_gales.dmap", "DiscriminativeMap"),
    "stmb": ("shannon.marginal_bounds", "SimpleBound"),
    "etmb": ("shannon.marginal_bounds", "ExtendedBound"),
    "gibbs": ("shannon.gibbs", "Gibbs"),
}


def new_method(
    streams: Sequence[Stream], options: RescoreOptions, extras: Sequence[Options] = ()
) -> Method:
    """Return the method that `options` names, with its own options taken from `extras`."""
    module, name = METHODS[options.method]
    kinds = [kind for kind in METHOD_OPTIONS if kind.read_with.holds(method=options.method)]
    build = getattr(import_module(f"{__package__}.{module}"), name)
    method: Method = build(streams, options, *(pick(extras, kind) for kind in kinds))
    return method
