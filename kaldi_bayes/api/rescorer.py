"""What `rescore-lattice` and `rescore-nbest` do, one utterance at a time."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes.api.checks import (
    features_for,
    floats,
    instance,
    listed_utterance,
    one_utterance,
    path_of,
    transform_for,
)
from kaldi_bayes.api.distributions import TransformDistribution, in_place_of, over
from kaldi_bayes.api.hypotheses import Lattice, as_public, as_stored
from kaldi_bayes.api.signatures import RESCORE
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.inference.hypotheses import Method
from kaldi_bayes.inference.lists import costs_in_order
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.options import pick
from kaldi_bayes.settings.adaptation import ListOptions, RescoreOptions

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from kaldi_bayes.api.keywords import RescoreKeywords


class _WithPrior(System):
    """A system whose `final.mdl` has a caller's prior in place of its own."""

    def __init__(self, path: Path, prior: TransformDistribution) -> None:
        super().__init__(path)
        instance(prior, TransformDistribution, "prior", "read_prior")
        self._prior = prior

    def streams(self, *args: Any, **keywords: Any) -> list[Stream]:
        main, *others = super().streams(*args, **keywords)
        prior = replace(main.prior, distribution=in_place_of(main.prior, self._prior))
        return [replace(main, prior=prior), *others]


class Rescorer:
    """Adapts to one utterance at a time, with the priors in a directory from `train_prior`.

    Each method takes (frames, dim) `features` before any fMLLR, as `read_features` gives them, and
    may take a `transform`: a (dim, dim + 1) fMLLR matrix, on top of which the means adapt.
    """

    @RESCORE.shown
    def __init__(
        self,
        exp_dir: str | Path,
        *,
        prior: TransformDistribution | None = None,
        **options: Unpack[RescoreKeywords],
    ) -> None:
        """Take the options of `rescore-lattice`. A `prior` stands for that of `final.mdl`.

        Unless `supervision` is given, `rescore_nbest` has that of `rescore-nbest`: "nbest".
        """
        self._options = RESCORE.build(options)
        self._for_lattices = pick(self._options, RescoreOptions)
        supervision = options.get("supervision", ListOptions.supervision)
        self._for_lists = replace(self._for_lattices, supervision=supervision)
        path = path_of(exp_dir, "exp_dir")
        system = System(path) if prior is None else _WithPrior(path, prior)
        self._system = system.checked().detached()
        self._pipeline = self._system.pipeline
        self._listener = self._system.listener(self._for_lattices.environment)
        self._methods: dict[tuple[RescoreOptions, bool], Method] = {}

    def features(self, raw: ArrayLike, cmvn_stats: ArrayLike | None = None) -> Floats:
        """Return the model's (frames, dim) features, from raw ones and the speaker's CMVN stats."""
        frames = floats(raw, "raw", ("frames", "dim"), np.float32, finite=False)
        stats = None if cmvn_stats is None else floats(cmvn_stats, "cmvn_stats", (2, "dim + 1"))
        return features_for(self._system.model, self._pipeline.apply(frames, stats))

    def rescore_lattice(
        self, features: ArrayLike, lattice: Lattice, *, transform: ArrayLike | None = None
    ) -> Lattice:
        """Return the lattice with new acoustic costs, as `rescore-lattice` writes it."""
        method, utterance = self._prepare(features, lattice, transform)
        with one_utterance():
            return as_public(method.rescore(utterance).lattice.to_lattice())

    def posterior(
        self, features: ArrayLike, lattice: Lattice, *, transform: ArrayLike | None = None
    ) -> TransformDistribution:
        """Return the utterance's posterior over the transforms of `final.mdl`.

        For a SAT system, its mean is the fMLLR matrix that `rescore` writes in `trans.JOB`.
        In noise or a room it is not, since this one is for the model in that environment.
        """
        method, utterance = self._prepare(features, lattice, transform)
        if not isinstance(method, LowerBound):
            name = self._for_lattices.method
            raise InputError(f"The method {name!r} has no posterior. Use vb.")
        with one_utterance():
            result = method.rescore(utterance)
            beliefs = result.shared or method.posteriors(utterance, result)
        return over(method.streams[0].prior.space, beliefs[0])

    def rescore_nbest(
        self,
        features: ArrayLike,
        alignments: ArrayLike,
        graph_costs: ArrayLike,
        acoustic_costs: ArrayLike,
        *,
        transform: ArrayLike | None = None,
    ) -> Floats:
        """Return each hypothesis's new acoustic cost, unscaled, in the order given.

        Args:
            features: (frames, dim).
            alignments: (n, frames) transition-ids.
            graph_costs: (n,) first-pass costs, as `nbest-to-linear` writes them.
            acoustic_costs: (n,) the same.
            transform: (dim, dim + 1).
        """
        model, costs = self._system.model, (graph_costs, acoustic_costs)
        matrix = transform_for(model, transform)
        utterance = listed_utterance(model, features, alignments, *costs, matrix)
        with one_utterance():
            method = self._method(self._for_lists, transform is not None)
            result = method.rescore(self._listened_to(utterance))
        return costs_in_order(utterance, result.lattice)

    def _method(self, options: RescoreOptions, transformed: bool) -> Method:
        if (key := (options, transformed)) not in self._methods:
            self._methods[key] = self._system.method(options, transformed, self._options)
        return self._methods[key]

    def _prepare(
        self, features: ArrayLike, lattice: Lattice, transform: ArrayLike | None
    ) -> tuple[Method, Utterance]:
        instance(lattice, Lattice, "lattice", "read_lattices")
        model = self._system.model
        frames, matrix = features_for(model, features), transform_for(model, transform)
        method = self._method(self._for_lattices, matrix is not None)
        utterance = Utterance(frames, SortedLattice.of(as_stored(lattice)), matrix)
        return method, self._listened_to(utterance)

    def _listened_to(self, utterance: Utterance) -> Utterance:
        listens = self._for_lattices.listens(utterance.transform is not None)
        return utterance.alone(self._listener) if listens else utterance

    def __repr__(self) -> str:
        changed = (
            f", {flag.name}={getattr(part, flag.name)!r}"
            for part in self._options
            for flag in part.changed()
            if getattr(part, flag.name) != getattr(type(part)(), flag.name)
        )
        return f"<Rescorer of {self._system}{''.join(changed)}>"
