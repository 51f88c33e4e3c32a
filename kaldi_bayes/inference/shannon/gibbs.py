"""Hypothesis posteriors by the high-level Gibbs sampler of Shannon (2008), chapter 5."""

import logging
from collections.abc import Sequence

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.inference.hypotheses import ListState
from kaldi_bayes.inference.shannon.chains import Chain, scale_reduction
from kaldi_bayes.inference.shannon.deweighting import Likelihood
from kaldi_bayes.inference.shannon.marginal_bounds import ExtendedBound

log = logging.getLogger(__name__)

CONVERGED = 1.1  # the largest R-hat that passes
_UPDATES = 2  # MAPLR updates, at least, behind the approximations that steer the chains


class Gibbs(ExtendedBound):
    """Each hypothesis's evidence is its sampled posterior over the prior that the chains had.

    Deweighting the whole model (eq. 5.11) has no joint distribution to sample. There the chains get
    a prior that cancels the extended bounds, so that they visit all hypotheses about equally, and
    the evidence that comes out is raised to the power.
    """

    by_stream = True

    def score_stream(self, listed: ListState, index: int) -> Floats:
        """See `ExtendedBound.score_stream`."""
        model, sampling = self.models[index], self.sampling
        fits = self.fits(listed, index, max(self.updates, _UPDATES))
        bounds = np.array([fit.bound for fit in fits])
        if len(fits) == 1:
            return np.asarray(bounds / model.power)
        flattened = sampling.deweighting == "model"
        log_priors = -(bounds if flattened else listed.candidates.nbest.graph_costs)
        whole = None
        if sampling.hypothesis_move == "fixed":
            prior, features = fits[0].likelihood.prior, model.stream.features(listed.utterance)
            whole = Likelihood(model, prior, features, listed.candidates.alignments)
        rng = self.random(listed, index)
        chains = [Chain(fits, whole, log_priors, rng) for _ in range(sampling.chains)]
        samples = np.array([chain.samples(sampling) for chain in chains])
        self._diagnose(chains, samples, listed)
        posterior = np.logaddexp.reduce(samples.reshape(-1, len(fits)))
        # Samples give only ratios of evidence. The bounds give the level.
        level = np.logaddexp.reduce(log_priors + bounds) - np.logaddexp.reduce(posterior)
        return np.asarray((posterior - log_priors + level) / model.power)

    def _diagnose(self, chains: Sequence[Chain], samples: Floats, listed: ListState) -> None:
        """Tally how well the chains mixed."""
        r_hat, tallies = scale_reduction(samples), listed.tallies
        tallies["lists sampled"] += 1
        for chain in chains:
            tallies["sweeps after burn-in"] += self.sampling.sweeps - self.sampling.burn_in
            tallies["changes of hypothesis"] += chain.switches
            tallies["transform steps proposed"] += chain.proposed
            tallies["transform steps accepted"] += chain.accepted
        if r_hat is None:
            tallies["lists with too few samples for R-hat"] += 1
        elif r_hat > CONVERGED:
            tallies[f"lists with R-hat over {CONVERGED}"] += 1
            fixed = self.sampling.hypothesis_move == "fixed"
            log.warning(
                "Chains disagree on an utterance of %d frames and %d hypotheses: R-hat is %.2f. "
                "Try %s.",
                *(len(listed.utterance.features), samples.shape[2], r_hat),
                "--hypothesis-move=carried" if fixed else "more --sweeps",
            )
