"""The two searches of `decode`: a narrow one over some of the speech, and the adapted one."""

import logging
from collections.abc import Container, Iterator
from functools import partial

from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.lattice_search import LatticeSearch
from kaldi_bayes.hmm.dense import DenseScorer, FrameScores
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.inference.search import UNUSABLE
from kaldi_bayes.inference.streams import Adapted
from kaldi_bayes.jobs import Job
from kaldi_bayes.stages.decode.spec import UNADAPTED, DecodeSpec

log = logging.getLogger(__name__)

_FIRST_LATTICE_BEAM = 4.0
_PASSES = 3  # of EM on the first pass's lattices
# What those count for. A transform that fits their errors closely would hide the right words.
_WEIGHT = 0.5


def _decoder(spec: DecodeSpec, beam: float, max_active: int, lattice_beam: float) -> LatticeSearch:
    model = spec.corpus.system / "final.mdl"
    return LatticeSearch(model, spec.graph, Beams(spec.search.acwt, beam, max_active, lattice_beam))


def _unadapted(spec: DecodeSpec) -> DenseScorer:
    return DenseScorer.of(spec.corpus.system.model_for(transformed=False).gaussians)


def first_pass_job(spec: DecodeSpec, job: Job) -> None:
    """Search a sample of each speaker's utterances with the speaker-independent model."""
    scorer, search, model = _unadapted(spec), spec.search, spec.corpus.system.model

    def utterances(searched: Container[str]) -> Iterator[tuple[str, FrameScores]]:
        with spec.corpus.open() as corpus:

            def load(utt: str) -> FrameScores:
                return FrameScores.of(scorer, corpus.features(utt, model))

            for _, utts in spec.speakers(job):
                sample = spec.sample(utts, load, lambda scores: scores.shape[0])
                yield from ((utt, scores) for utt, scores in sample if utt not in searched)
                job.done()

    decoder = _decoder(spec, search.first_beam, search.first_max_active, _FIRST_LATTICE_BEAM)
    decoder.write(utterances, spec.first_dir / f"lat.{job.index}", job.work)


def search_job(spec: DecodeSpec, job: Job) -> None:
    """Adapt to each speaker's sample, and search all their utterances."""
    model, search = spec.speaker_model(), spec.search
    unadapted = partial(FrameScores.of, _unadapted(spec))

    def utterances(searched: Container[str]) -> Iterator[tuple[str, FrameScores]]:
        with spec.decoded() as source:
            for speaker, utts in spec.speakers(job):
                left = [utt for utt in utts if utt not in searched]
                job.done(len(utts) - len(left))
                if not left:
                    continue
                try:
                    if not (sample := spec.sample_lattices(utts, source)):
                        raise UtteranceError("the first pass has no usable lattice of theirs")
                    beliefs = model.pooled(sample, _PASSES, _WEIGHT)
                    score = Adapted(model.method.streams, beliefs).scores
                except UNUSABLE as error:
                    log.warning("Speaker %s is searched unadapted: %s", speaker, error)
                    score = None
                for utt in left:
                    try:
                        scores = (score or unadapted)(source.corpus.features(utt, source.model))
                    except UtteranceError as error:
                        job.failed(utt, error)
                        continue
                    yield utt, scores
                    job.tally(UNADAPTED, score is None)
                    job.done()

    decoder = _decoder(spec, search.beam, search.max_active, search.lattice_beam)
    decoder.write(utterances, spec.search_dir / f"lat.{job.index}", job.work)
