"""A stream is one model with its prior. A hypothesis's score is a weighted sum over streams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.acoustics.environment import Environment
from kaldi_bayes.acoustics.listener import Listener
from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.hmm.cells import Cells, CellScores
from kaldi_bayes.hmm.frame_scores import FrameScores
from kaldi_bayes.hmm.gaussians import Gaussians, Whitened
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.paths import LatticeCells
from kaldi_bayes.settings import constants
from kaldi_bayes.settings.adaptation import AdaptOptions
from kaldi_bayes.transforms.families import Family, Mllr
from kaldi_bayes.transforms.mapping import Dmt
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.statistics import TransformStats


@dataclass(frozen=True)
class Utterance:
    """Features and first-pass hypotheses."""

    features: Floats  # (frames, dim), before any fMLLR
    lattice: SortedLattice
    transform: Floats | None = None  # a given fMLLR transform, (dim, dim + 1)
    key: str = "an utterance"  # for the log
    environment: Environment | None = None  # If there is one, `features` are as it leaves them.
    recorded: Floats | None = None  # the features as Kaldi has them, if those are others

    def within(self, environment: Environment | None) -> "Utterance":
        """Return a recorded utterance as it is scored in its environment."""
        if environment is None:
            return self
        features = environment.features(self.features)
        return replace(self, features=features, environment=environment, recorded=self.features)

    def alone(self, listener: Listener, terse: bool = False) -> "Utterance":
        """Do the same, in the environment that this one utterance shows."""
        (found,) = listener.conditions(self.key, [self.key], lambda _: self.features, terse)
        return self.within(found.environment)

    @property
    def as_recorded(self) -> "Utterance":
        """Undo `within`. That is how Kaldi's programs see it."""
        if self.recorded is None:
            return self
        return replace(self, features=self.recorded, environment=None, recorded=None)

    @cached_property
    def transformed(self) -> Floats:
        """The features after the given transform, if there is one."""
        if self.transform is None:
            return self.features
        return io.apply_transform(self.features, self.transform)

    def check(self, model: AcousticModel) -> None:
        """Raise an error unless the features, the lattice and the model fit together."""
        check_features(self.features, model)
        model.transitions.check(self.lattice.tids)
        if self.lattice.num_frames != len(self.features):
            raise UtteranceError(
                f"the hypotheses have {self.lattice.num_frames} frames, "
                f"but the features have {len(self.features)}"
            )
        model.check_path(self.best_alignment)

    def pieces(self, count: int) -> list["Utterance"]:
        """Cut the utterance into at most `count`, where all its hypotheses meet."""
        lattices = self.lattice.pieces(count)
        ends = np.cumsum([0, *(each.num_frames for each in lattices)])
        return [
            replace(
                self,
                features=self.features[rows],
                lattice=own,
                recorded=None if self.recorded is None else self.recorded[rows],
            )
            for rows, own in zip(map(slice, ends, ends[1:]), lattices, strict=True)
        ]

    def arcs(self, model: AcousticModel) -> LatticeCells:
        """Return the cells along the lattice's arcs. A system's models share their pdfs."""
        if not self._arcs:
            self._arcs.append(LatticeCells(model, self.lattice))
        return self._arcs[0]

    @cached_property
    def _arcs(self) -> list[LatticeCells]:
        return []

    @cached_property
    def best_alignment(self) -> Ints:
        """The (frames,) transition-ids of the first pass's best path."""
        return self.lattice.best_alignment(0.1)


def check_features(features: Floats, model: AcousticModel) -> None:
    """Raise an error unless `features` is a finite matrix of the model's dimension."""
    if features.ndim != 2 or not len(features):
        raise UtteranceError(f"expected (frames, dim) features, not the shape {features.shape}")
    if features.shape[1] != model.gaussians.dim:
        raise InputError(
            f"{model.name} takes {model.gaussians.dim}-dimensional features, but these have "
            f"{features.shape[1]}. Are final.mat, splice_opts or delta_opts missing or not applied?"
        )
    if not np.isfinite(largest := np.abs(features).max()):
        raise UtteranceError("the features hold NaN or infinite values")
    if largest > 1e10:  # Sums of their squares would overflow in float32.
        raise UtteranceError(f"the features are too large: one has the size {largest:.3g}")


@dataclass(frozen=True)
class Stream:
    """A model, the prior over its transforms, and its share of the score.

    `initial` is a speaker-independent model whose Gaussians correspond to this one's. It gives the
    first occupancies, where the model itself is too far from unadapted speech. `dmt` maps the
    adapted means for a hypothesis's final score; transforms are estimated without it.
    """

    model: AcousticModel
    prior: Prior
    weight: float = 1.0
    initial: AcousticModel | None = None
    dmt: Dmt | None = None
    own: Gaussians | None = None  # a speaker's. Under MLLR, their shifts follow the transform.
    environment: Environment | None = None  # which the models have been put in
    contrast: float = 1.0  # the share of the Gaussians' separation that it has left

    def __post_init__(self) -> None:
        self.prior.check_model(self.model)
        if self.initial is not None:
            self.model.check_same_layout(self.initial)
        if self.dmt is not None:
            self.dmt.check_model(self.model)

    def within(self, environment: Environment | None) -> "Stream":
        """Return the stream with its models in an environment, unless they are in one already."""
        if environment is None or self.environment is not None:
            return self
        last: Stream | None = vars(self).get("_last")
        if last is None or last.environment is not environment:
            model = environment.model(self.model)
            initial = self.initial and environment.model(self.initial)
            contrast = min(model.gaussians.separation / self.model.gaussians.separation, 1.0)
            last = replace(
                self,
                model=model,
                initial=initial,
                environment=environment,
                contrast=max(contrast, constants.LEAST_CONTRAST),
            )
            vars(self)["_last"] = last
        return last

    @cached_property
    def gaussians(self) -> Gaussians:
        """The Gaussians that the transform starts from."""
        return self.model.gaussians if self.own is None else self.own

    @cached_property
    def family(self) -> Family:
        """How the transform acts."""
        family = self.prior.space.family(self.gaussians)
        if self.own is not None and isinstance(family, Mllr):
            return replace(family, sources=self.model.gaussians.means)
        return family

    def features(self, utterance: Utterance) -> Floats:
        """Return the features that this stream adapts to."""
        return utterance.transformed if self.prior.after_fmllr else utterance.features

    def score(
        self, cells: Cells, utterance: Utterance, belief: TransformMixture | None, uncertain: bool
    ) -> CellScores:
        """Score cells under a belief, or under what is known before any speech if that is None.

        If `uncertain`, means are scored with the pseudo-distribution of Yu and Gales, eq. 38.
        """
        features = self.features(utterance)
        if belief is None:
            if self.initial is not None:
                return cells.score(self.initial.gaussians, utterance.features)
            if isinstance(self.family, Mllr):
                return cells.score(self._pseudo if uncertain else self._at_prior_mean, features)
            belief = self.prior.distribution
        if uncertain and not self.family.constrained:
            return self.family.score(cells, features, belief.mean, belief.row_covariance)
        return self.family.score(cells, features, belief.likeliest.mean)

    def mapped_score(
        self, cells: Cells, utterance: Utterance, belief: TransformMixture | None, uncertain: bool
    ) -> CellScores:
        """Do as `score` does, with the DMT on top of the transform (Raut and Gales, eq. 11).

        The DMT maps the means only. What the posterior's spread costs stays as it is without one.
        """
        if self.dmt is None:
            return self.score(cells, utterance, belief, uncertain)
        belief, whole = belief or self.prior.distribution, self.gaussians
        features, mode = self.features(utterance), belief.likeliest.mean
        if not isinstance(self.family, Mllr):
            return self._mapped_family.score(cells, features, mode)
        transform, covariance = (belief.mean, belief.row_covariance) if uncertain else (mode, None)
        adapted = self.family.adapt(transform, covariance, cells.tile_pdf)
        return cells.score(self.dmt.apply(adapted, whole), features, whole)

    def for_search(self, transform: Floats) -> Whitened:
        """Return all the Gaussians, under a transform if it is of the means, and under any DMT."""
        if not isinstance(self.family, Mllr):
            return self._mapped_family.gaussians.whitened
        rows, table = np.arange(len(self.gaussians)), self.gaussians.whitened
        means = self.family.means32(transform, rows)
        means = means if self.dmt is None else self.dmt.map_means(means, rows)
        return table._replace(shifts=np.multiply(means, -table.scales, dtype=np.float32, order="C"))

    def mapped(self, gaussians: Gaussians) -> Gaussians:
        """Return all the model's Gaussians, adapted or not, after the DMT if there is one."""
        return gaussians if self.dmt is None else self.dmt.apply(gaussians, gaussians)

    @cached_property
    def _mapped_family(self) -> Family:
        return self.prior.space.family(self.mapped(self.gaussians))

    @cached_property
    def _at_prior_mean(self) -> Gaussians:
        assert isinstance(self.family, Mllr)
        return self.family.adapt(self.prior.distribution.mean)

    @cached_property
    def _pseudo(self) -> Gaussians:
        assert isinstance(self.family, Mllr)
        prior = self.prior.distribution
        return self.family.adapt(prior.mean, prior.row_covariance)

    def statistics(
        self,
        utterance: Utterance,
        scores: CellScores,
        occupancy: Floats,
        options: AdaptOptions,
        exact: bool = False,
    ) -> TransformStats:
        """Return the weighted statistics, given each cell's occupancy and Gaussian posteriors.

        G is float32 unless it must be `exact`.
        """
        weights = scores.cells.weighted(occupancy, self.prior.space.pdf_weights)
        regression = self.family.regression(
            self.features(utterance), scores.occupancies(weights, options.tolerance)
        )
        dtype = np.float64 if exact else np.float32
        return regression.scaled(options.stats_weight).statistics(
            self.family.num_classes, self.family.constrained, dtype
        )


def weighed_by_fit(streams: Sequence[Stream], fits: Sequence[float], frames: float) -> list[Stream]:
    """Return two streams, given the log-likelihood of some frames under each once it has adapted.

    The second keeps its weight while it fits about as well as the first. One that is far behind
    has failed to reach the speaker, and is left out.
    """
    (main, other), behind = streams, (fits[0] - fits[1]) / frames
    weight = other.weight * float(np.interp(behind, constants.STREAM_GAPS, (1, 0)))
    return [replace(main, weight=1 - weight), replace(other, weight=weight)][: 1 + (weight > 0)]


class SearchStreams:
    """Streams under the modes of their posteriors, ready for a search."""

    def __init__(self, streams: Sequence[Stream], beliefs: Sequence[TransformMixture]) -> None:
        modes = [belief.likeliest.mean for belief in beliefs]
        self._parts = [
            (s, s.for_search(mode), mode[0]) for s, mode in zip(streams, modes, strict=True)
        ]

    def scores(self, features: Floats, given: Floats | None = None) -> FrameScores:
        """Score (frames, dim) features, which may come with a `given` fMLLR transform.

        A Jacobian is the same for all pdfs, so it is left out.
        """
        parts = []
        for stream, scorer, mode in self._parts:
            own = features
            if given is not None and stream.prior.after_fmllr:
                own = io.apply_transform(own, given)
            if stream.family.constrained:
                own = io.apply_transform(own, mode)
            parts.append((stream.weight, scorer, own))
        return FrameScores(tuple(parts))
