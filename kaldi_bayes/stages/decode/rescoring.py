"""The last step of `decode`: adapt to all of a speaker's lattices, and rescore them."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress

from kaldi_bayes import io
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.experiment.corpus import Decoded
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.inference.search import UNUSABLE, Beliefs
from kaldi_bayes.jobs import Job, draft_of
from kaldi_bayes.online.speaker import FOLDS, Speaker
from kaldi_bayes.stages.decode.spec import UNADAPTED, DecodeSpec

log = logging.getLogger(__name__)


def rescore_job(spec: DecodeSpec, job: Job) -> None:
    """Write a job's lattices and transforms."""
    model = spec.speaker_model()
    with (
        spec.decoded() as source,
        io.sorted_archive(draft_of(spec.out.path) / f"lat.{job.index}.gz", io.LATTICE) as write,
        TransformDir(draft_of(spec.out.path)).writer(job.index) as write_transform,
    ):
        for name, utts in spec.speakers(job):
            folds = [utts[fold::FOLDS] for fold in range(min(FOLDS, len(utts)))]
            start: Beliefs = ()
            with suppress(*UNUSABLE):  # What is unusable is counted as it is rescored.
                start = model.pooled(spec.sample_lattices(utts, source), 1)
            speaker = Speaker(model, start)
            for fold, own in enumerate(folds):
                for utt in own:
                    with suppress(*UNUSABLE):
                        speaker.observe(fold, source.load(utt))
            for fold, own in enumerate(folds):
                for utt, lattice in _rescored(speaker, fold, own, source, job):
                    write(utt, lattice)
            write_transform(name, speaker.fmllr())


def _rescored(
    speaker: Speaker, fold: int, utts: Sequence[str], source: Decoded, job: Job
) -> Iterator[tuple[str, io.Lattice]]:
    """Yield a fold's new lattices. One that cannot be rescored stays as the search left it."""
    rescore = None
    for utt in utts:
        try:
            if utt not in source.lattices:
                source.corpus.features(utt, source.model)  # They may be the cause.
                raise UtteranceError("the search found no path; a wider --beam may")
            SortedLattice.of(searched := source.lattices[utt])  # It may be empty.
        except UtteranceError as error:
            job.failed(utt, error)
            continue
        try:
            utterance = source.load(utt)
            rescore = rescore or speaker.rescorer(fold)
            lattice = rescore(utterance).to_lattice()
        except UNUSABLE as error:
            log.warning("%s is not rescored: %s", utt, error)
            job.tally(UNADAPTED)
            lattice = searched
        job.done()
        yield utt, lattice
