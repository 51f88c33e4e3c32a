"""The Python interface: what `rescore` does for one utterance, on arrays."""

from dataclasses import fields
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.inference.lists import costs_in_order, utterance_of_list
from kaldi_bayes.inference.search import Method
from kaldi_bayes.options import Options
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS
from kaldi_bayes.stages.systems import System


def _sort_options(given: dict[str, object], *classes: type[Options]) -> list[Options]:
    """Build each class from the keywords that it declares."""
    names = [{entry.name for entry in fields(kind)} for kind in classes]
    if unknown := set(given).difference(*names):
        raise InputError(f"There is no option {min(unknown)!r}.")
    return [
        kind(**{name: given[name] for name in own & set(given)})
        for kind, own in zip(classes, names, strict=True)
    ]


class Rescorer:
    """Adapts to one utterance at a time, with the priors in a directory from `train-prior`.

    The keywords are the options of `rescore-nbest`, such as `method="map"`. Bad input raises
    `InputError`.
    """

    def __init__(self, exp_dir: str | Path, **options: str | float | bool) -> None:
        main, *extras = _sort_options(dict(options), RescoreOptions, *METHOD_OPTIONS)
        assert isinstance(main, RescoreOptions)
        self._system, self._options, self._extras = System(Path(exp_dir)), main, extras
        self._pipeline = io.FeaturePipeline.from_dir(exp_dir)
        self._methods: dict[bool, Method] = {}

    def features(self, raw: ArrayLike, cmvn_stats: ArrayLike | None = None) -> Floats:
        """Return the model's (frames, dim) features, from raw ones and the speaker's CMVN stats."""
        stats = None if cmvn_stats is None else np.asarray(cmvn_stats, np.float64)
        return self._pipeline.apply(np.asarray(raw, np.float32), stats)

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
            features: (frames, dim), before any fMLLR.
            alignments: (n, frames) transition-ids.
            graph_costs: (n,) first-pass costs, as `nbest-to-linear` writes them.
            acoustic_costs: (n,) the same.
            transform: A (dim, dim + 1) fMLLR transform, on top of which the means adapt.
        """
        given = transform is not None
        if given not in self._methods:
            self._methods[given] = self._system.method(self._options, given, self._extras)
        utterance = utterance_of_list(features, alignments, graph_costs, acoustic_costs, transform)
        return costs_in_order(utterance, self._methods[given].rescore(utterance).lattice)
