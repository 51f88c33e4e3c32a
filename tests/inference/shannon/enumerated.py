"""Lists small enough to enumerate, for the marginalised bounds and the sampler."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import logsumexp

from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.lists import costs_in_order, utterance_of_list
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.settings.adaptation import ListOptions
from kaldi_bayes.settings.methods import SamplingOptions
from kaldi_bayes.transforms.prior import Prior
from tests import factories

PHONES = ([2, 3], [2, 4], [1, 3])
PLAIN = {"stats_weight": 1.0, "lattice_passes": 0, "tolerance": 0.0, "acwt": 1.0}


@dataclass(frozen=True)
class Case:
    model: AcousticModel
    prior: Prior
    features: np.ndarray
    alignments: np.ndarray
    graph_costs: np.ndarray

    @classmethod
    def random(cls, seed, dim=2, frames=5, **prior):
        rng = np.random.default_rng(seed)
        model = factories.tiny_model(rng, dim)
        alignments = np.array([factories.random_alignment(rng, model, p, frames) for p in PHONES])
        features = factories.sample_features(rng, model, alignments[0])
        prior = factories.random_prior(rng, model, **{"spread": 0.4, **prior})
        return cls(model, prior, features, alignments, rng.uniform(0, 1, len(PHONES)))

    @property
    def counted(self):
        return self.model.transitions.log_prob[self.alignments].sum(1)

    @property
    def utterance(self):
        order = np.arange(len(self.alignments)) * 1e-3
        return utterance_of_list(self.features, self.alignments, self.graph_costs, order)

    def method(self, method, streams=None, **options):
        own = {f.name: options.pop(f.name) for f in fields(SamplingOptions) if f.name in options}
        general = ListOptions(method=method, **{**PLAIN, **options})
        streams = streams or [Stream(self.model, self.prior)]
        return new_method(streams, general, [SamplingOptions(**own)])

    def scores(self, method, streams=None, start=(), **options):
        """Minus the acoustic costs of the lattice that a method gives."""
        result = self.method(method, streams, **options).rescore(self.utterance, start=start)
        return -costs_in_order(self.utterance, result.lattice)

    def posterior(self, scores, acwt=1.0):
        joint = acwt * scores - self.graph_costs
        return np.exp(joint - logsumexp(joint))

    def exact(self):
        """Each hypothesis's log-evidence, less the transitions in its graph cost."""
        model, prior, features = self.model, self.prior, self.features
        evidences = [factories.exact_log_evidence(model, prior, p, features) for p in PHONES]
        return np.array(evidences) - self.counted

    def by_quadrature(self, level, power):
        """The same with deweighting, for one class of one dimension, on a grid of transforms."""
        prior, g = self.prior.distribution.likeliest, self.model.gaussians
        axis, tables = np.linspace(-6, 6, 81), self.model.transitions
        grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
        log_mass = -(grid**2).sum(1) / 2
        root = np.linalg.cholesky(factories.dense_covariance(prior))
        scale, bias = (prior.mean.ravel() + grid @ root.T).T
        errors = self.features[:, :, None] - (g.means * scale + bias)  # (frames, gaussians, grid)
        densities = (np.log(g.inv_vars / (2 * np.pi)) - errors**2 * g.inv_vars) / 2
        at = {name: power if name == level else 1.0 for name in ("component", "state", "transform")}
        weighted = g.log_weights[:, None] + at["component"] * densities
        states = at["state"] * np.logaddexp.reduceat(weighted, g.offsets[:-1], axis=1)
        frames, evidences = np.arange(len(states)), []
        for phones in PHONES:
            paths = map(list, factories.all_alignments(self.model, phones, len(frames)))
            terms = [states[frames, tables.pdf[p]].sum(0) + tables.log_prob[p].sum() for p in paths]
            evidences.append(logsumexp(log_mass + at["transform"] * logsumexp(terms, axis=0)))
        outer = power if level == "model" else 1.0
        return outer * (np.array(evidences) - logsumexp(log_mass)) - power * self.counted
