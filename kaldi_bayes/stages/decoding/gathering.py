"""Gather the statistics of a first pass, from which `decode` and `rescore` refine their priors."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.yu_gales.estimates import Map
from kaldi_bayes.jobs import Job
from kaldi_bayes.settings import constants
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.model import SpeakerModel
from kaldi_bayes.speaker.sample import Sample
from kaldi_bayes.stages.decoding.groups import utterances_by_group
from kaldi_bayes.stages.decoding.utterances import Sources
from kaldi_bayes.stages.training.refining import Refining
from kaldi_bayes.transforms.statistics import Statistics


@dataclass(frozen=True)
class Gathering:
    """Where the first pass is, and how much of it stands for a speaker."""

    sources: Sources
    acwt: float
    by_utterance: bool = False  # Each utterance counts as a speaker.
    seconds: float = constants.SAMPLE_SECONDS
    searching: bool = False  # See `System.priors_in_use`.

    @property
    def speakers(self) -> dict[str, list[str]]:
        """The utterances of each one who has a transform."""
        data = self.sources.corpus.data
        if self.by_utterance:
            return {utt: [utt] for utt in data.utterances}
        return utterances_by_group(data, self.sources.options.groups)


def refined_system(
    spec: Gathering,
    si_weight: float | None,
    out_dir: Path,
    options: RefineOptions,
    jobs: JobOptions,
) -> System:
    """Return the system that a stage is to use. Without lattices, an earlier run has refined it."""
    corpus = spec.sources.corpus
    priors = corpus.system.priors_in_use(si_weight, corpus.transforms is not None, spec.searching)
    plan = Refining.of(corpus.system, priors, list(spec.speakers), out_dir, options)
    if plan is None:
        return corpus.system
    if spec.sources.lattices is not None:
        inputs = [*spec.sources.inputs, *corpus.system.inputs]
        plan.run(_gather, spec, min(jobs.nj, len(plan.keys)), jobs, inputs)
    return plan.result


def _gather(work: tuple[Refining, Gathering], job: Job) -> None:
    """Adapt to a sample of each speaker under the derived priors, and write its statistics."""
    plan, spec = work
    transformed, speakers = spec.sources.corpus.transforms is not None, spec.speakers
    weight = constants.SI_WEIGHT * (len(plan.priors) > 1)
    streams = plan.system.streams(weight, transformed, searching=spec.searching)
    method = Map(streams, RescoreOptions(acwt=spec.acwt))
    model = SpeakerModel(method, SpeakerModelOptions())
    with spec.sources.open() as source, plan.writer(job) as write:
        for key in plan.keys[job.index - 1 :: job.count]:
            statistics: Statistics = ()
            with suppress(*UNUSABLE):  # The step that needs all utterances counts it.
                sample = Sample.of(model, speakers[key], source.load, spec.seconds)
                speaker, _ = sample.fit(model.stranger, 1, constants.ROUGHLY)
                statistics = speaker.sampled[: len(speaker.method.streams)]
            write(key, statistics)
