"""Hypotheses' likelihoods as functions of a mean transform, deweighted (Shannon, section 5.4)."""

from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.cells import CellScores, Occupancies
from kaldi_bayes.inference.hypotheses import make_paths
from kaldi_bayes.inference.shannon.draws import Draw, Factored, FactoredPrior
from kaldi_bayes.inference.shannon.state_graph import Forward, Trellis
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.families import Mllr


class Deweighted:
    """A stream whose likelihood is raised to a power inside the integral over the transform.

    The level is `component` (eq. 5.3), `state` (eq. 5.7) or `transform` (eq. 5.9). A Gaussian to a
    power is a wider Gaussian with another weight, so the first is just another model.
    """

    def __init__(self, stream: Stream, level: str, power: float, options: RescoreOptions) -> None:
        assert isinstance(stream.family, Mllr)
        self.stream, self.power, self.options, self.family = stream, power, options, stream.family
        self.state_power = power if level == "state" else 1.0
        self.path_power = power if level == "transform" else 1.0
        self.stats_weight = self.state_power * self.path_power
        if level == "component":
            old = self.family.gaussians
            wide = replace(old, inv_vars=old.inv_vars * power)
            wanted = old.log_weights + power * (old.log_consts - old.log_weights)
            wide = replace(wide, log_weights=old.log_weights + wanted - wide.log_consts)
            self.family = replace(self.family, gaussians=wide)
        self._prior: FactoredPrior | None = None

    @property
    def conjugate(self) -> bool:
        """Whether the transform's posterior, given each frame's Gaussian, is Gaussian."""
        return self.stats_weight == 1

    def factored(self, prior: TransformGaussian) -> FactoredPrior:
        """Lay out a prior. The last is kept, since utterances on their own all share one."""
        if self._prior is None or self._prior.source is not prior:
            self._prior = FactoredPrior(prior)
        return self._prior


@dataclass(frozen=True)
class Evaluation:
    """Some hypotheses under one transform."""

    draw: Draw
    scores: CellScores
    passes: list[Forward]
    loglikes: Floats  # (hypotheses,), deweighted


class Likelihood:
    """Hypotheses with these (n, frames) alignments, on cells of their own."""

    def __init__(
        self, model: Deweighted, prior: FactoredPrior, features: Floats, alignments: Ints
    ) -> None:
        self.model, self.prior, self._features = model, prior, features
        self._paths = make_paths(model.stream.model, alignments, model.options)
        self._trellises = [Trellis.of(self._paths.graph(h)) for h in range(len(alignments))]
        self._counted = model.power * np.array([each.counted for each in self._trellises])

    def at(self, draw: Draw) -> Evaluation:
        """Return each hypothesis's deweighted `log P(o | w, h)`."""
        model = self.model
        scores = model.family.score(self._paths.cells, self._features, draw.transform)
        passes = [each.forward(scores.loglikes, model.state_power) for each in self._trellises]
        totals = np.array([each.total for each in passes])
        return Evaluation(draw, scores, passes, model.path_power * totals - self._counted)

    def posterior(self, occupancies: Occupancies) -> Factored:
        """Return the Gaussian of eq. 3.8."""
        data = self.model.family.regression(self._features, occupancies)
        return self.prior.given(data.scaled(self.model.stats_weight))

    def fit(self, start: Floats, updates: int) -> "Fit":
        """Return the first hypothesis's extended bound after some MAPLR updates of `start`."""
        model, tolerance, cells = self.model, self.model.options.tolerance, self._paths.cells
        draw = self.prior.draw_at(start)
        for update in range(updates + 1):
            here = self.at(draw)
            states = self._paths.align(model.state_power * here.scores.loglikes, tolerance)
            posterior = self.posterior(
                here.scores.occupancies(states.occupancy(0, len(cells)), tolerance)
            )
            if update < updates:
                draw = posterior.colour(np.zeros(posterior.size))
        # Eqs. 4.12 and 4.13 come to log P(o | w*, h) + log p(w*) - log q(w*).
        ratio = self.prior.unseen.log_density(draw) - posterior.log_density(draw)
        return Fit(self, posterior, float(here.loglikes[0]) + ratio)


@dataclass(frozen=True)
class Fit:
    """One hypothesis, a Gaussian q that is near its transform's posterior, and the bound from q."""

    likelihood: Likelihood
    posterior: Factored
    bound: float

    def weigh(self, noise: Floats) -> tuple[Evaluation, float]:
        """Return the draw from q that `noise` stands for, and `log(P(o | w, h) p(w) / q(w))`."""
        here = self.likelihood.at(self.posterior.colour(noise))
        log_q = -float(noise @ noise) / 2 - self.posterior.log_volume
        log_prior = self.likelihood.prior.unseen.log_density(here.draw)
        return here, float(here.loglikes[0]) + log_prior - log_q
