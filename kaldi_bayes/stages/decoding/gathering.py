"""Gather the statistics of a first pass, from which `decode` and `rescore` refine their priors."""

from contextlib import suppress
from dataclasses import dataclass, replace

from kaldi_bayes import io
from kaldi_bayes.experiment.archives import index_job_archives
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.yu_gales.estimates import Map
from kaldi_bayes.jobs import Job
from kaldi_bayes.recognition.decoding import SpeakerDecoder
from kaldi_bayes.recognition.rescoring import Speech
from kaldi_bayes.settings import constants
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.model import SpeakerModel
from kaldi_bayes.speaker.sample import Sample
from kaldi_bayes.stages.decoding.sources import Sources
from kaldi_bayes.stages.steps import Steps
from kaldi_bayes.stages.training.refining import Refining
from kaldi_bayes.transforms.statistics import Statistics

_LATTICES = "lat.JOB"


@dataclass(frozen=True)
class Gathering:
    """Where the first pass is, or else who makes it."""

    sources: Sources
    acwt: float
    si_weight: float | None
    by_utterance: bool = False  # Each utterance counts as a speaker.
    decoder: SpeakerDecoder | None = None

    @property
    def speakers(self) -> dict[str, list[str]]:
        """The utterances of each one who has a transform."""
        if self.by_utterance:
            return {utt: [utt] for utt in self.sources.corpus.data.utterances}
        return self.sources.voices

    def refined(self, options: RefineOptions, steps: Steps) -> Sources:
        """Return the sources with the priors that a stage is to use, and any new first pass."""
        sources, corpus = self.sources, self.sources.corpus
        use = self.si_weight, corpus.transforms is not None, self.decoder is not None
        priors = corpus.system.priors_in_use(*use)
        plan = Refining.of(corpus.system, priors, list(self.speakers), steps.out_dir, options)
        if plan is None:
            return sources
        if sources.lattices is not None:
            plan.run(_gather, self, steps)
        else:
            plan.run(_gather, self, steps, "first_pass", _LATTICES)
            first_pass = index_job_archives(plan.folder, _LATTICES, io.LATTICE, plan.folder)
            sources = replace(sources, lattices=first_pass, is_sample=True)
        return replace(sources, corpus=replace(corpus, system=plan.result))


def _gather(work: tuple[Refining, Gathering], job: Job) -> None:
    """Adapt to a sample of each speaker under the derived priors, and write its statistics."""
    plan, spec = work
    decoder, speakers = spec.decoder, spec.speakers
    weight, given = constants.SI_WEIGHT * (len(plan.priors) > 1), spec.sources.corpus.transforms
    streams = plan.system.streams(weight, given is not None, searching=decoder is not None)
    model = SpeakerModel(Map(streams, RescoreOptions(acwt=spec.acwt)), SpeakerModelOptions())
    with (
        spec.sources.open() as reader,
        plan.writer(job) as write,
        io.TableWriter.to_file(plan.folder / f"lat.{job.index}", io.LATTICE) as first_pass,
    ):
        for key in plan.keys[job.index - 1 :: job.count]:
            if decoder is not None:
                profile = reader.begin(decoder.new_speaker(), key)
                samples = decoder.first_pass(profile, reader.speech(key))
            else:
                assert reader.decoded is not None
                alone = Speech(key, [key], (), reader.corpus.features, reader.decoded.load)
                speech = reader.listened_to(alone) if spec.by_utterance else reader.speech(key)
                load = speech.load or reader.decoded.load
                samples = [Sample.of(model, speakers[key], load, constants.SAMPLE_SECONDS)]
            for sample in () if reader.decoded else samples:
                for utterance in sample.utterances:
                    first_pass.write(utterance.key, utterance.lattice.to_lattice())
            statistics: Statistics = ()
            with suppress(*UNUSABLE):  # The step that needs all utterances counts it.
                largest = max(samples, key=lambda sample: len(sample.utterances))
                statistics = largest.fit(model.stranger, 1, constants.ROUGHLY).statistics
            write(key, statistics)
