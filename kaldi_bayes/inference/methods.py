"""The table of methods, and the one that adapts nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module

from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.hypotheses import Method, Rescored, Scored, rescore_with
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.options import Options, pick
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS

# Each method's module, which is imported only if it is used, and its class. The class takes the
# streams, RescoreOptions, and those METHOD_OPTIONS whose `read_with` names the method.
# `none` has no streams: see `Unadapted`.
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


@dataclass(frozen=True)
class Unadapted:
    """The model as it is, on the features after any given transform."""

    model: AcousticModel
    options: RescoreOptions

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Method.rescore`."""
        utterance.check(self.model)

        def score(cells: Cells) -> Scored:
            return Scored.of([cells.score(self.model.gaussians, utterance.transformed)], [1.0])

        return rescore_with(score, self.model, utterance, self.options)
