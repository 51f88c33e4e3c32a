"""Tiny synthetic models and utterances, and brute-force answers for them."""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from kaldi_bayes.hmm.gaussians import Gaussians
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.transitions import Transitions
from kaldi_bayes.inference.lists import costs_in_order, utterance_of_list
from kaldi_bayes.io.objects import HmmState, TransitionModel
from kaldi_bayes.kernels.likelihoods import score_ahead
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.distribution import TransformGaussian
from kaldi_bayes.transforms.mixture import TransformMixture
from kaldi_bayes.transforms.prior import Prior
from kaldi_bayes.transforms.space import TransformSpace, with_fixed
from kaldi_bayes.transforms.statistics import Regression

SILENCE = 1
_END = HmmState(-1, -1, ())
# Silence may skip its middle state, and go back to it. Speech has two states in a row.
_SILENCE_HMM = (
    HmmState(0, 0, ((0, 0.4), (1, 0.3), (2, 0.3))),
    HmmState(1, 1, ((1, 0.5), (2, 0.5))),
    HmmState(2, 2, ((1, 0.2), (2, 0.4), (3, 0.4))),
    _END,
)
_SPEECH_HMM = (HmmState(0, 0, ((0, 0.6), (1, 0.4))), HmmState(1, 1, ((1, 0.7), (2, 0.3))), _END)


def tiny_model(rng, dim=2, gaussians_per_pdf=2, speech_phones=3):
    """A monophone model: phone 1 is silence, and the rest are speech."""
    topology = {SILENCE: _SILENCE_HMM} | dict.fromkeys(range(2, 2 + speech_phones), _SPEECH_HMM)
    states = [(phone, i) for phone, hmm in topology.items() for i in range(len(hmm) - 1)]
    tuples = np.array([(phone, i, pdf, pdf) for pdf, (phone, i) in enumerate(states)], np.int32)
    probs = [p for phone, i in states for _, p in topology[phone][i].transitions]
    transitions = TransitionModel(topology, tuples, np.log([1.0, *probs]).astype(np.float32))
    size = len(states) * gaussians_per_pdf
    gaussians = Gaussians(
        offsets=np.arange(len(states) + 1) * gaussians_per_pdf,
        log_weights=np.log(rng.dirichlet([5] * gaussians_per_pdf, len(states))).ravel(),
        means=rng.normal(size=(size, dim)),
        inv_vars=rng.uniform(0.7, 2.0, (size, dim)),
    )
    return AcousticModel(Gaussians.of(gaussians.to_gmms()), Transitions.of(transitions))


def _ids_from(model, phone, hmm_state):
    tables = model.transitions
    state = tables.sole_states[phone, hmm_state]
    return range(tables.first_id[state], tables.first_id[state + 1])


def all_alignments(model, phones, frames, hmm_state=0):
    """Yield every sequence of transition-ids through the phones, without reordering."""
    if not phones or not frames:
        if not phones and not frames:
            yield ()
        return
    for tid in _ids_from(model, phones[0], hmm_state):
        target = model.transitions.target[tid]
        rest = phones[1:] if target < 0 else phones
        for tail in all_alignments(model, rest, frames - 1, max(target, 0)):
            yield (tid, *tail)


def reordered(model, alignment):
    """Put each run of self-loops after the transition that ends it, as Kaldi's graphs do."""
    out, loops = [], []
    for tid in alignment:
        if model.transitions.is_self_loop[tid]:
            loops.append(tid)
        else:
            out, loops = [*out, tid, *loops], []
    return np.array(out, np.int32)


def random_alignment(rng, model, phones, frames):
    """A reordered alignment that skips no state and has random durations."""
    tables = model.transitions
    states = [(p, i) for p in phones for i in range(len(tables.source.topology[p]) - 1)]
    extra = rng.multinomial(frames - len(states), np.ones(len(states)) / len(states))
    tids = []
    for (phone, i), loops in zip(states, extra, strict=True):
        ids = _ids_from(model, phone, i)
        tids += [next(t for t in ids if tables.target[t] in (i + 1, -1))]
        tids += [next(t for t in ids if tables.is_self_loop[t])] * loops
    return np.array(tids, np.int32)


def sample_features(rng, model, alignment, transform=None):
    """Frames from the alignment's pdfs, with the means moved by a (dim, dim + 1) transform."""
    g = model.gaussians
    pdfs = model.transitions.pdf[alignment]
    chosen = rng.integers(g.offsets[pdfs], g.offsets[pdfs + 1])
    means = g.means[chosen]
    if transform is not None:
        means = means @ transform[:, :-1].T + transform[:, -1]
    return (means + rng.normal(size=means.shape) / np.sqrt(g.inv_vars[chosen])).astype(np.float32)


def random_gaussian(rng, classes, dim, rank=0, spread=0.2, free=None):
    """A distribution over transforms near the identity."""
    free = np.ones((dim, dim + 1), bool) if free is None else free
    root = rng.normal(size=(classes, dim, dim + 1, 2 * dim + 4))
    precision = root @ root.swapaxes(2, 3) / root.shape[-1] / spread**2
    mean = identity_transform(classes, dim) + 0.1 * rng.normal(size=root.shape[:3]) * free
    loading = spread * rng.normal(size=(*mean.shape, rank)) * free[..., None]
    return TransformGaussian(mean, with_fixed(precision, free), loading)


def random_prior(rng, model, rank=0, components=1, spread=0.2, **form):
    """A prior for the model; `form` holds fields of TransformOptions."""
    space = TransformSpace.build(model, [SILENCE], TransformOptions(**form))
    parts = [
        random_gaussian(rng, *space.shape[:2], rank, spread, space.free) for _ in range(components)
    ]
    return Prior(space, TransformMixture(tuple(parts), np.log(rng.dirichlet([5] * components))))


def random_stats(rng, classes, dim, items=30, constrained=False, transform=None):
    """Statistics of unit-variance items, whose targets are `transform @ xi` plus noise."""
    xi = np.column_stack([rng.normal(size=(items, dim)), np.ones(items)])
    which = np.arange(items) % classes
    residuals = rng.normal(size=(items, dim))
    if transform is not None:
        residuals += np.einsum("nde,ne->nd", transform[which], xi) - xi[:, :-1]
    regression = Regression(xi, np.ones((items, dim)), residuals, np.ones(items), which)
    return regression.statistics(classes, constrained)


def dense_covariance(gaussian):
    """The covariance of all of W, as one matrix."""
    size = gaussian.mean.shape[-1]
    loading = gaussian.loading.reshape(gaussian.mean.size, -1)
    rows = np.linalg.inv(gaussian.precision.astype(float)).reshape(-1, size, size)
    return block_diag(*rows) + loading @ loading.T


def gaussian_loglikes(gaussians, features):
    """(frames, gaussians) log-densities with their weights, in plain float64."""
    errors = features[:, None, :].astype(float) - gaussians.means
    terms = np.log(gaussians.inv_vars / (2 * np.pi)) - errors**2 * gaussians.inv_vars
    return gaussians.log_weights + terms.sum(-1) / 2


def pdf_loglikes(gaussians, features):
    """(frames, pdfs) log-likelihoods, in plain float64."""
    parts = np.split(gaussian_loglikes(gaussians, features), gaussians.offsets[1:-1], axis=1)
    return np.stack([logsumexp(part, axis=1) for part in parts], axis=1)


def search_loglikes(scores):
    """The (frames, pdfs) log-likelihoods that a search would work out, if it reached them all."""
    (frames, pdfs), streams, rows = scores.shape, scores.times(1.0), []
    for frame in range(0, frames, 16):
        rows.append(np.empty((16, pdfs), np.float32))
        score_ahead(streams, np.arange(pdfs, dtype=np.uint32), frame, rows[-1])
    return np.concatenate(rows)[:frames]


def exact_log_evidence(model, prior, phones, features):
    """log p(O | H) for MLLR: a sum over every component sequence, each of them jointly Gaussian."""
    g, (frames, dim), terms = model.gaussians, features.shape, []
    parts = [(c.mean.ravel(), dense_covariance(c)) for c in prior.distribution.components]
    for alignment in all_alignments(model, phones, frames):
        pdfs = model.transitions.pdf[list(alignment)]
        moves = model.transitions.log_prob[list(alignment)].sum()
        for chosen in map(list, itertools.product(*(range(*g.offsets[p : p + 2]) for p in pdfs))):
            design = np.zeros((frames, dim, *prior.space.shape))
            for t, m in enumerate(chosen):
                design[t, range(dim), prior.space.tree.classes[m], range(dim)] = [*g.means[m], 1]
            design = design.reshape(frames * dim, -1)
            for weight, (mean, spread) in zip(prior.distribution.log_weights, parts, strict=True):
                covariance = design @ spread @ design.T + np.diag(1 / g.inv_vars[chosen].ravel())
                error = features.ravel() - design @ mean
                log_det = np.linalg.slogdet(2 * np.pi * covariance)[1]
                density = -(log_det + error @ np.linalg.solve(covariance, error)) / 2
                terms.append(moves + g.log_weights[chosen].sum() + weight + density)
    return logsumexp(terms)


def list_scores(method, features, alignments):
    """Each hypothesis's score under a method: minus its new acoustic cost."""
    zeros = np.zeros(len(alignments))
    utterance = utterance_of_list(features, alignments, zeros, np.arange(len(zeros)) * 1e-3)
    return -costs_in_order(utterance, method.rescore(utterance).lattice)
