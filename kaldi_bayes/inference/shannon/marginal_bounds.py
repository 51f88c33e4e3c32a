"""The transform-marginalised bounds of Shannon (2008), section 4.4."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.inference.hypotheses import ListState, Scored, make_paths
from kaldi_bayes.inference.shannon.component_search import ComponentSequence
from kaldi_bayes.inference.shannon.deweighting import Deweighted, Fit, Likelihood
from kaldi_bayes.inference.shannon.state_graph import Trellis
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.inference.yu_gales.estimates import VariationalBayes
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.methods import SamplingOptions
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.statistics import TransformStats


class ExtendedBound(VariationalBayes):
    """Eqs. 4.12 and 4.13: VB's bound, with the occupancies of a MAP transform (section 4.4.3).

    Every score is a deweighted log-evidence over `acwt`, so a lattice scaled by `acwt` has the
    method's own posteriors.
    """

    uncertain = False

    def __init__(
        self, streams: Sequence[Stream], options: RescoreOptions, sampling: SamplingOptions
    ) -> None:
        if options.supervision != "nbest":
            raise InputError(
                f"--method={options.method} integrates the transform out of each hypothesis, so it "
                f"needs --supervision=nbest. For {options.supervision} supervision, use vb or map."
            )
        self.updates = options.num_iters - 1 + options.final_alignment  # that lead to w*
        super().__init__(
            streams, replace(options, num_iters=self.updates + 1, final_alignment=False)
        )
        self.sampling, self.power = sampling, sampling.deweighting_power or options.acwt
        self.models: dict[int, Deweighted] = {}
        if self.by_stream and all(stream.family.constrained for stream in streams):
            raise InputError(
                f"{self._name} needs a mean transform, but {streams[0].prior.name} is for fMLLR. "
                "Give --transform-dir (--fmllr in a filter), or an --si-weight above 0 in a SAT "
                "directory, or use --method=vb."
            )
        self._prepare()

    @property
    def _name(self) -> str:
        form = self.sampling.deweighting
        return f"--method={self.options.method}" + f" --deweighting={form}" * (form != "model")

    @property
    def by_stream(self) -> bool:
        """Whether each stream has its own state sequences, and is scored on its own."""
        return self.sampling.deweighting != "model"

    def _prepare(self) -> None:
        """Deweight the streams that have mean transforms."""
        level, power = self.sampling.deweighting, self.power
        if level == "model":  # The evidence is raised to the rest of the power afterwards.
            level, power = "transform", self.options.stats_weight
        for index, stream in enumerate(self.streams):
            if self.by_stream and not stream.family.constrained:
                if (count := len(stream.prior.distribution.components)) > 1:
                    raise InputError(
                        f"{self._name} needs a Gaussian prior, but {stream.prior.name} is a "
                        f"mixture of {count}. Train it with --num-components=1, or use vb."
                    )
                self.models[index] = Deweighted(stream, level, power, self.options)

    def score_list(self, listed: ListState) -> Floats:
        """See `LowerBound.score_list`."""
        if not self.by_stream:
            return self.power / self.options.acwt * super().score_list(listed)
        total = np.zeros(len(listed.candidates))
        for index, stream in enumerate(self.streams):
            score = self._laplace if stream.family.constrained else self.score_stream
            total += stream.weight * score(listed, index)
        return self.power / self.options.acwt * total

    def score_stream(self, listed: ListState, index: int) -> Floats:
        """Return the scores by one stream of mean transforms, on the scale of a log-likelihood."""
        bounds = [fit.bound for fit in self.fits(listed, index, self.updates)]
        return np.asarray(np.array(bounds) / self.models[index].power)

    def fits(self, listed: ListState, index: int, updates: int) -> list[Fit]:
        """Return each hypothesis's deweighted bound, after updates of the shared transform."""
        model, start = self.models[index], (listed.shared or listed.priors)[index].mean
        prior = model.factored(listed.priors[index].likeliest)
        features = model.stream.features(listed.utterance)
        return [
            Likelihood(model, prior, features, alignment[None]).fit(start, updates)
            for alignment in listed.candidates.alignments
        ]

    def _laplace(self, listed: ListState, index: int) -> Floats:
        """Score by an fMLLR stream alone. Its Jacobian is not conjugate, so VB's way stands in."""
        stream, own = replace(self.streams[index], weight=1.0), slice(index, index + 1)
        alone = ExtendedBound([stream], self.options, SamplingOptions())
        scores = Scored.of(listed.scores.streams[own], [1.0])
        states = listed.candidates.paths.align(scores.loglikes, self.options.tolerance)
        stats = alone.statistics(
            listed.utterance, scores, states.occupancy(0, len(scores.loglikes))
        )
        part = replace(listed, scores=scores, states=states, first_stats=stats)
        return alone.score_list(replace(part, priors=listed.priors[own], shared=listed.shared[own]))

    def random(self, listed: ListState, index: int) -> np.random.Generator:
        """Return a generator that depends on the seed, the stream and the features alone."""
        digest = hashlib.sha256(listed.utterance.features.astype("<f4").tobytes()).digest()
        return np.random.default_rng([self.sampling.seed, index, int.from_bytes(digest, "little")])


class SimpleBound(ExtendedBound):
    """Eqs. 3.13 and 4.8: the evidence of one sequence of Gaussians.

    With a mixture prior, the search uses the component that best fits its start, and the bound on
    the sequence that it finds uses them all.
    """

    by_stream = True

    def _prepare(self) -> None:
        if self.sampling.deweighting != "model":
            raise InputError("--method=stmb has only --deweighting=model. Use etmb or gibbs.")

    def score_stream(self, listed: ListState, index: int) -> Floats:
        """See `ExtendedBound.score_stream`."""
        alignments, rng = listed.candidates.alignments, self.random(listed, index)
        return np.array([self._bound(listed, index, each[None], rng) for each in alignments])

    def _bound(
        self, listed: ListState, index: int, alignment: Ints, rng: np.random.Generator
    ) -> float:
        stream, prior, options = self.streams[index], listed.priors[index], self.options
        family, features = stream.family, stream.features(listed.utterance)
        assert isinstance(family, Mllr)
        paths = make_paths(stream.model, alignment, options)
        belief = listed.shared[index] if listed.shared else None
        scores = stream.score(paths.cells, listed.utterance, belief, False)
        for _ in range(self.updates):
            states = paths.align(scores.loglikes, options.tolerance)
            occupancy = states.occupancy(0, len(paths.cells))
            belief = prior.given(stream.statistics(listed.utterance, scores, occupancy, options))
            scores = stream.score(paths.cells, listed.utterance, belief, False)
        weight, trellis = options.stats_weight, Trellis.of(paths.graph(0))
        sequence = ComponentSequence(family, features, trellis, scores, weight, options.tolerance)

        def statistics() -> TransformStats:
            data = family.regression(features, sequence.occupancies).scaled(weight)
            dtype = np.float32 if options.tolerance else np.float64
            return data.statistics(family.num_classes, False, dtype)

        stats, search = statistics(), self.sampling.search
        posterior = prior.given(stats)
        if search != "none" and sequence.search(
            posterior.likeliest, self.sampling.search_sweeps, rng if search == "gibbs" else None
        ):
            stats = statistics()  # Start afresh, so that no rounding in the search counts.
            posterior = prior.given(stats)
        return sequence.unadapted_loglike + prior.log_evidence(stats, posterior) / weight
