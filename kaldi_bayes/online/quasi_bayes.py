"""Quasi-Bayes learning of all of a model's parameters (Huo and Lee, section III-B and appendix).

Eqs. 13 to 15 and 53 to 56 are linear in the natural parameters. So the hyperparameters after any
number of steps are those of the initial prior, raised to some power, given the discounted sum of
the statistics. That power and that sum are what is stored.
"""

from dataclasses import replace

import numpy as np

from kaldi_bayes.arrays import Floats, Ints
from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.model_stats import ModelStats
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.io.container import Arrays
from kaldi_bayes.online.conjugate import NormalGamma
from kaldi_bayes.online.hyperparameters import Strengths
from kaldi_bayes.online.stepped import Learner
from kaldi_bayes.ragged import row_totals
from kaldi_bayes.settings.online import QuasiBayesOptions

_FAINTEST = 1e-10  # Frames. A prior this weak gives ML, but keeps what no frame has reached.
_FORGOTTEN = 1e-60  # Counts under this become 0, since denormal numbers are slow.
_FLOOR = 0.01  # No variance, weight or transition falls below this share of its initial value.


class QuasiBayes(Learner):
    """Dirichlet posteriors over transitions and weights, and normal-gamma ones over Gaussians.

    Kaldi's HMMs have one initial state, so eq. 13 has nothing to learn.
    """

    def __init__(
        self,
        model: AcousticModel,
        strengths: Strengths,
        forgetting: float,
        options: QuasiBayesOptions,
    ) -> None:
        self.initial, self.refresh = model, options.refresh
        self._forgetting, self._options = forgetting, options
        self._strengths = Strengths(**{n: s + _FAINTEST for n, s in vars(strengths).items()})
        tau, frames = self._strengths.means, self._strengths.variances
        gaussians = model.gaussians
        self._prior = NormalGamma(tau, gaussians.means, frames, frames / gaussians.inv_vars)

    def start(self) -> Arrays:
        """See `Learner.start`."""
        return _known(1.0, ModelStats.zeros(self.initial))

    def step(self, known: Arrays, stats: ModelStats) -> Arrays:
        """See `Learner.step`."""
        (power, past), rho = _parts(known), self._forgetting
        if rho == 1:
            return _known(power, past + stats)
        total = past * rho + stats
        faded = (total.counts > 0) & (total.counts < _FORGOTTEN)
        total.counts[faded] = total.sums[faded] = total.squares[faded] = 0
        total.transitions[total.transitions < _FORGOTTEN] = 0
        return _known(rho * power + (0 if self._options.forget_prior else 1 - rho), total)

    def refreshed(self, known: Arrays, weight: float) -> Arrays:
        """Eqs. 45 to 49, 63 and 64; or, for a weight of 0, the initial prior."""
        power, past = _parts(known)
        return _known(power * weight, past * weight) if weight else self.start()

    def model(self, known: Arrays) -> AcousticModel:
        """Return the model at the posterior's mode (eqs. 27, 28, 59 and 60)."""
        (power, stats), flags = _parts(known), self._options.update_flags
        before, seen = self.initial.gaussians, np.flatnonzero(stats.counts)
        prior = NormalGamma(**{name: own[seen] for name, own in vars(self._prior).items()})
        prior = prior.scaled(power)
        moments = stats.counts[seen], stats.sums[seen], stats.squares[seen]
        if "m" not in flags:
            prior = replace(prior, tau=np.full_like(prior.tau, np.inf))
        posterior = prior.given(*moments)

        means, inv_vars, log_weights = before.means.copy(), before.inv_vars, before.log_weights
        means[seen] = posterior.mu
        if "v" in flags:
            inv_vars = inv_vars.copy()
            inv_vars[seen] = 1 / np.maximum(posterior.variances, _FLOOR / inv_vars[seen])
        if "w" in flags:
            strengths = power * self._strengths.weights
            log_weights = _dirichlet_mode(log_weights, strengths, stats.counts, before.pdfs)
        transitions = self.initial.transitions
        if "t" in flags:
            transitions = _adapted(transitions, power * self._strengths.transitions, stats)
        gaussians = Gaussians(before.offsets, log_weights, means, inv_vars)
        return replace(self.initial, gaussians=gaussians, transitions=transitions)


def _known(power: float, stats: ModelStats) -> Arrays:
    return {"power": np.array(max(power, _FAINTEST)), **vars(stats)}


def _parts(known: Arrays) -> tuple[float, ModelStats]:
    return float(known["power"]), ModelStats(**{n: a for n, a in known.items() if n != "power"})


def _dirichlet_mode(log_initial: Floats, strengths: Floats, counts: Floats, rows: Ints) -> Floats:
    """Return the log of each row's mode, for a prior whose mode is `log_initial`."""
    initial = np.exp(np.maximum(log_initial, -600))
    mass = strengths[rows] * initial + counts
    mass = np.maximum(mass / row_totals(rows, mass), _FLOOR * initial)
    return np.asarray(np.log(mass / row_totals(rows, mass)))


def _adapted(before: Transitions, strengths: Floats, stats: ModelStats) -> Transitions:
    log_prob = before.log_prob.copy()
    log_prob[1:] = _dirichlet_mode(log_prob[1:], strengths, stats.transitions[1:], before.state[1:])
    source = replace(before.source, log_probs=log_prob.astype(np.float32))
    return replace(before, source=source, log_prob=log_prob)
