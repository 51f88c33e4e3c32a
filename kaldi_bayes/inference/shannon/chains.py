"""Markov chains over hypothesis, Gaussians and transform (Shannon, chapter 5).

A sweep draws the hypothesis, and then the transform.

The dissertation draws the hypothesis with the transform fixed. But a transform has thousands of
entries, and fits the hypothesis that it was drawn for far better than any other. So the `carried`
move writes `w = mean_h + root_h noise` with each hypothesis's own approximate posterior, and draws
the hypothesis with the noise fixed. That is a Gibbs step on the same distribution in other
coordinates. Were the approximations exact, it would be a draw with the transform integrated out.

Where deweighting keeps the prior conjugate, the transform is drawn exactly, given a sequence of
Gaussians. Elsewhere the sequence is summed out, and the noise takes Metropolis steps of the form
`sqrt(1 - s^2) noise + s fresh` (preconditioned Crank-Nicolson), which leave a standard normal as it
is, so that only the approximation's error is tested.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.inference.shannon.deweighting import Evaluation, Fit, Likelihood
from kaldi_bayes.inference.shannon.draws import Draw
from kaldi_bayes.settings.methods import SamplingOptions

_STEPS = 3  # Metropolis steps in a sweep
_ACCEPTANCE = 0.3  # what burn-in tunes their size for


class Chain:
    """One run. Given the `whole` list's likelihood, it makes the dissertation's hypothesis move."""

    def __init__(
        self,
        fits: Sequence[Fit],
        whole: Likelihood | None,
        log_priors: Floats,
        rng: np.random.Generator,
    ) -> None:
        self._fits, self._whole, self._log_priors, self._rng = fits, whole, log_priors, rng
        self._conjugate = fits[0].likelihood.model.conjugate
        self._step, self._tuning = 0.5, True
        self.switches = self.proposed = self.accepted = 0

    def samples(self, options: SamplingOptions) -> Floats:
        """Return the (samples, hypotheses) log-conditionals that section 5.2 averages."""
        sweeps = self._carried() if self._whole is None else self._fixed(self._whole)
        kept, last = [], None
        for sweep in range(options.sweeps + 1):
            self._tuning = sweep <= options.burn_in
            conditional, hypothesis = next(sweeps)
            if sweep >= options.burn_in and (sweep - options.burn_in) % options.thinning == 0:
                kept.append(conditional)
            self.switches += not self._tuning and hypothesis != last
            last = hypothesis
        return np.array(kept)

    def _draw_hypothesis(self, loglikes: Floats) -> tuple[Floats, int]:
        """Section 5.3.1."""
        joint = self._log_priors + loglikes
        drawn = int(np.argmax(joint + self._rng.gumbel(size=len(joint))))
        return joint - np.logaddexp.reduce(joint), drawn

    def _draw_transform(self, likelihood: Likelihood, here: Evaluation, hypothesis: int) -> Draw:
        """Sections 5.3.2 and 5.3.3."""
        _, sequence = here.passes[hypothesis].sequence(here.scores, self._rng)
        return likelihood.posterior(sequence).sample(self._rng)

    def _fixed(self, whole: Likelihood) -> Iterator[tuple[Floats, int]]:
        """Yield `log P(h | w, o)` and a draw from it, sweep after sweep."""
        # Small steps would take too long to come in from the prior.
        near = self._fits[int(self._rng.integers(len(self._fits)))].posterior
        draw = (whole.prior.unseen if self._conjugate else near).sample(self._rng)
        while True:
            here = whole.at(draw)
            conditional, h = self._draw_hypothesis(here.loglikes)
            yield conditional, h
            if self._conjugate:
                draw = self._draw_transform(whole, here, h)
            else:
                fit = self._fits[h]
                noise = fit.posterior.whiten(draw)
                draw = self._walk(fit, noise, fit.weigh(noise))[1][0].draw

    def _carried(self) -> Iterator[tuple[Floats, int]]:
        """Yield `log P(h | noise, o)` and a draw from it, sweep after sweep."""
        noise: Floats = self._rng.standard_normal(self._fits[0].posterior.size)
        known: dict[int, tuple[Evaluation, float]] = {}
        while True:
            weighed = [known.get(h) or fit.weigh(noise) for h, fit in enumerate(self._fits)]
            conditional, h = self._draw_hypothesis(np.array([weight for _, weight in weighed]))
            yield conditional, h
            fit, known = self._fits[h], {}
            if self._conjugate:
                noise = fit.posterior.whiten(self._draw_transform(fit.likelihood, weighed[h][0], 0))
            else:
                noise, known[h] = self._walk(fit, noise, weighed[h])

    def _walk(
        self, fit: Fit, noise: Floats, here: tuple[Evaluation, float]
    ) -> tuple[Floats, tuple[Evaluation, float]]:
        """Take Metropolis steps from `noise`, which `fit` weighs as `here`."""
        for _ in range(_STEPS):
            fresh = self._rng.standard_normal(len(noise))
            proposal = math.sqrt(1 - self._step**2) * noise + self._step * fresh
            there = fit.weigh(proposal)
            chance = math.exp(min(there[1] - here[1], 0.0))
            accepted = self._rng.random() < chance
            if accepted:
                noise, here = proposal, there
            if self._tuning:
                self._step = min(1.0, self._step * math.exp((chance - _ACCEPTANCE) / 2))
            else:
                self.proposed, self.accepted = self.proposed + 1, self.accepted + accepted
        return noise, here


def scale_reduction(samples: Floats) -> float | None:
    """Return Gelman and Rubin's split R-hat for the hypothesis, or None with too few samples.

    `samples` is (chains, samples, hypotheses) log-conditionals. Each half of each chain gives a
    posterior p, under which the hypothesis's indicators have a variance of `1 - p'p`. R-hat
    compares that with the variance between the halves. It is 1 if all agree.
    """
    parts = np.array_split(np.exp(samples), min(2, samples.shape[1]), axis=1)
    means = np.concatenate([part.mean(1) for part in parts])
    if len(means) < 2:
        return None
    within = max(float((1 - (means**2).sum(1)).mean()), 1e-3)  # Near certainty is agreement.
    return math.sqrt(1 + means.var(0, ddof=1).sum() / within)
