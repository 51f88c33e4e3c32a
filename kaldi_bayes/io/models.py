"""Diagonal GMM acoustic models."""

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.codec import Codec, Sink
from kaldi_bayes.io.matrices import read_matrix, read_vector, write_matrix, write_vector
from kaldi_bayes.io.objects import DiagGmms, GmmModel
from kaldi_bayes.io.source import Source, unexpected
from kaldi_bayes.io.transition_models import read_transition_model, write_transition_model
from kaldi_bayes.ragged import offsets_of

_LARGEST = 1e16  # Beyond this, scores overflow in float32.
_OTHER_MODELS = {
    b"<Nnet3>": "an nnet3 model",
    b"<Nnet>": "an nnet1 or nnet2 model",
    b"<SGMM>": "an SGMM",
    b"<SGMM2>": "an SGMM",
    b"<FullGMM>": "a full-covariance model",
    b"<FullGMMBegin>": "a full-covariance model",
}


def _expect(source: Source, *spellings: str) -> None:
    """Read a token. Where it opens another kind of model instead, say which."""
    token = source.token()
    if token in _OTHER_MODELS:
        raise InputError(
            f"this is {_OTHER_MODELS[token]}. Only diagonal-covariance GMM systems can be "
            "adapted: use a directory such as exp/tri3"
        )
    if token.decode("latin-1") not in spellings:
        raise unexpected(f"a GMM model's {spellings[0]}", token)


def _read_pdf(source: Source, dim: int) -> tuple[Floats, Floats, Floats]:
    _expect(source, "<DiagGMM>", "<DiagGMMBegin>")
    token = source.token()
    if token == b"<GCONSTS>":
        read_vector(source)
        token = source.token()
    if token != b"<WEIGHTS>":
        raise unexpected("<WEIGHTS>", token)
    weights = read_vector(source)
    source.expect("<MEANS_INVVARS>")
    means_invvars = read_matrix(source)
    source.expect("<INV_VARS>")
    inv_vars = read_matrix(source)
    _expect(source, "</DiagGMM>", "<DiagGMMEnd>")
    if not len(weights) or not means_invvars.shape == inv_vars.shape == (len(weights), dim):
        raise InputError(
            f"a pdf has {len(weights)} weights, means of shape {means_invvars.shape} and "
            f"variances of shape {inv_vars.shape}, in a model of dimension {dim}"
        )
    return weights, means_invvars, inv_vars


def _check(gmms: DiagGmms) -> None:
    with np.errstate(all="ignore"):
        sound = (gmms.weights >= 0) & (gmms.weights < _LARGEST)
        sound &= ((gmms.inv_vars > 1 / _LARGEST) & (gmms.inv_vars < _LARGEST)).all(axis=1)
        sound &= (gmms.means_invvars**2 / gmms.inv_vars < _LARGEST).all(axis=1)
        sound &= np.repeat(
            np.add.reduceat(gmms.weights, gmms.offsets[:-1]) > 0, np.diff(gmms.offsets)
        )
    if not sound.all():
        pdf = np.searchsorted(gmms.offsets, np.argmin(sound), side="right") - 1
        raise InputError(f"pdf {pdf} has a weight, mean or variance that is invalid or not finite")


def _read_gmms(source: Source) -> DiagGmms:
    _expect(source, "<DIMENSION>")
    dim = source.count()
    source.expect("<NUMPDFS>")
    pdfs = [_read_pdf(source, dim) for _ in range(source.count())]
    if not pdfs:
        raise InputError("the model has no pdfs")
    with np.errstate(all="ignore"):
        tables = [np.concatenate(parts).astype(np.float32) for parts in zip(*pdfs, strict=True)]
    gmms = DiagGmms(offsets_of([len(weights) for weights, _, _ in pdfs]), *tables)
    _check(gmms)
    return gmms


def _write_gmms(sink: Sink, gmms: DiagGmms) -> None:
    _check(gmms)
    weights, means_invvars, inv_vars = (
        table.astype(np.float32) for table in (gmms.weights, gmms.means_invvars, gmms.inv_vars)
    )
    # A Gaussian's gconst is its weighted log-density at the origin.
    precision = inv_vars.astype(np.float64)
    terms = np.log(precision / (2 * np.pi)) - means_invvars.astype(np.float64) ** 2 / precision
    with np.errstate(all="ignore"):
        gconsts = (np.log(weights) + terms.sum(axis=1) / 2).astype(np.float32)
    sink.token("<DIMENSION>")
    sink.integer(inv_vars.shape[1])
    sink.token("<NUMPDFS>")
    sink.integer(len(gmms.offsets) - 1)
    for rows in map(slice, gmms.offsets[:-1], gmms.offsets[1:]):
        sink.token("<DiagGMM>", "<GCONSTS>")
        write_vector(sink, gconsts[rows])
        sink.token("<WEIGHTS>")
        write_vector(sink, weights[rows])
        sink.token("<MEANS_INVVARS>")
        write_matrix(sink, means_invvars[rows])
        sink.token("<INV_VARS>")
        write_matrix(sink, inv_vars[rows])
        sink.token("</DiagGMM>")
        sink.newline()


def _read_model(source: Source) -> GmmModel:
    _expect(source, "<TransitionModel>")
    transitions = read_transition_model(source)
    if not source.skip_space():
        raise InputError("there are no GMMs after the transition model. Is this an nnet1 system?")
    gmms = _read_gmms(source)
    pdfs, num_pdfs = transitions.tuples[:, 2:], len(gmms.offsets) - 1
    if ((pdfs < 0) | (pdfs >= num_pdfs)).any():
        raise InputError(f"the transition model uses pdfs outside the model's {num_pdfs}")
    return GmmModel(transitions, gmms)


def _write_model(sink: Sink, model: GmmModel) -> None:
    write_transition_model(sink, model.transitions)
    _write_gmms(sink, model.gmms)


DIAG_GMMS: Codec[DiagGmms] = Codec("set of GMMs", _read_gmms, _write_gmms)
GMM_MODEL: Codec[GmmModel] = Codec("GMM model", _read_model, _write_model)
