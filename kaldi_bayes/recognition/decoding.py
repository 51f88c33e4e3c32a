"""Decode one speaker: search a sample, adapt to it, search everything, and rescore that."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.chosen_models import ChosenModels
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.lattice_search import LatticeSearch
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.dense import FrameScores
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.recognition.rescoring import Speech, rescored
from kaldi_bayes.settings import constants
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.decoding import DecodeOptions, SearchOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.folds import Folds
from kaldi_bayes.speaker.model import Speaker, SpeakerModel
from kaldi_bayes.speaker.sample import Sample
from kaldi_bayes.transforms.space import update_entries

log = logging.getLogger(__name__)

NO_PATH = "the search found no path through the graph"


def system_for(
    exp_dir: Path, graph: GraphDir, options: DecodeOptions, first_pass: DecodeDir | None = None
) -> System:
    """Return the checked system whose `final.mdl` is the model that is adapted."""
    if options.adapt_model or options.alignment_model:
        return ChosenModels(exp_dir, options.adapt_model, options.alignment_model).checked(
            graph, first_pass
        )
    return System(exp_dir).checked(graph, first_pass)


@dataclass(frozen=True)
class SpeakerDecoder:
    """Decodes any number of speakers with one system. It is small until it is used."""

    system: System
    graph: GraphDir
    beams: SearchOptions
    options: DecodeOptions
    speakers: SpeakerModelOptions

    @property
    def final_model(self) -> Path:
        """The model that gives the final scores."""
        return self.options.final_model or self.system.path / "final.mdl"

    @cached_property
    def search(self) -> LatticeSearch:
        """The main search."""
        own = self.beams
        beams = Beams(own.acwt, own.beam, own.max_active, own.lattice_beam)
        return LatticeSearch(self.system / "final.mdl", self.graph, beams)

    @cached_property
    def model(self) -> SpeakerModel:
        """The models with their priors."""
        system, own = self.system, self.options
        # The search has aligned every path under the adapted models, so none needs it again.
        options = own.recast(RescoreOptions, acwt=self.beams.acwt, exact_paths=0)
        streams = [self._restricted(s) for s in system.streams_for(options, False, searching=True)]
        method = new_method(streams, options)
        assert isinstance(method, LowerBound)
        model = SpeakerModel(method, self.speakers)
        if not streams[0].family.constrained:
            model = replace(model, feature_stream=self._restricted(system.feature_stream))
        if not self.final_model.exists() or not self.final_model.samefile(system / "final.mdl"):
            final = AcousticModel.load(self.final_model)
            if not np.array_equal(final.transitions.pdf, system.model.transitions.pdf):
                raise InputError(f"{final.name} is for another tree than {system.model.name}")
            if (
                not streams[0].family.constrained
                or final.gaussians.dim != system.model.gaussians.dim
            ):
                system.model.check_same_layout(final)
            model = replace(model, final=final.gaussians)
        return model

    def _restricted(self, stream: Stream) -> Stream:
        """Apply the options of Kaldi's script that are about the form of a transform."""
        options, prior, model = self.options, stream.prior, stream.model
        if options.silence_weight is not None and prior.space.constrained:
            silent = model.transitions.pdfs_of_phones(
                list(self.graph.silence_phones), model.gaussians.num_pdfs
            )
            space = replace(prior.space, pdf_weights=np.where(silent, options.silence_weight, 1.0))
            prior = replace(prior, space=space)
        free = update_entries(options.fmllr_update_type, model.gaussians.dim)
        return replace(stream, prior=prior.restricted(free))

    def new_speaker(self) -> Folds:
        """Return the profile of a speaker of whom nothing is known."""
        return Folds(self.model, self.beams.first_seconds)

    def first_pass(self, profile: Folds, speech: Speech) -> Sample:
        """Search a sample of the speech, narrowly, with what is known of the speaker."""
        profile.end_step()
        known = profile.so_far  # All strangers share one scorer, which is built once.
        speaker = known.main_only() if known.beliefs else self.model.stranger
        return profile.sample(
            speech.keys, lambda key: self._roughly(speaker, key, speech.features(key))
        )

    def _roughly(self, speaker: Speaker, key: str, features: Floats) -> Utterance:
        self.search.check_length(len(features))
        own = self.beams
        beams = Beams(own.acwt, own.first_beam, own.first_max_active, constants.FIRST_LATTICE_BEAM)
        return Utterance(
            features, self.search.graph.search(speaker.scores(features), beams), key=key
        )

    def adapted(self, profile: Folds, sample: Sample, name: str) -> Speaker | None:
        """Adapt to the first pass. If the speaker was far from its model, repeat it first."""
        try:
            if not sample.utterances and not profile.so_far.beliefs:
                raise UtteranceError("the first pass has no usable lattice of theirs")
            speaker, gain = sample.fit(profile.so_far, constants.SAMPLE_WEIGHT, constants.CONVERGED)
            for number, far in enumerate(constants.FAR):
                if gain >= far:
                    log.info(
                        "%s is far from the model (%.1f a frame). Searching again.", name, gain
                    )
                elif number or not sample.is_short or profile.so_far.beliefs:
                    break
                main = speaker.main_only()
                again = [self._roughly(main, each.key, each.features) for each in sample.utterances]
                sample = replace(sample, utterances=again)
                speaker, gain = sample.fit(
                    profile.so_far, constants.SAMPLE_WEIGHT, constants.CONVERGED, speaker
                )
            speaker = sample.judged(speaker)
        except UNUSABLE as error:
            log.warning("Speaker %s is searched unadapted: %s", name, str(error))
            return None
        if speaker.is_several:
            log.info("%s seems to be several people, so each utterance adapts alone.", name)
        elif len(speaker.method.streams) < len(self.model.method.streams):
            log.info("The second stream does not fit %s, and is left out.", name)
        return speaker if speaker.beliefs else None

    def scores(self, speaker: Speaker | None, key: str, features: Floats) -> FrameScores:
        """Return what to search an utterance with, given what `adapted` made of its speaker."""
        self.search.check_length(len(features))
        if speaker is not None and speaker.is_several:
            first = self._roughly(self.model.stranger, key, features)
            speaker = self.adapted(self.new_speaker(), Sample([first], np.ones(1)), key)
        return (speaker or self.model.stranger).scores(features)

    def decode(
        self, profile: Folds, features: Mapping[str, Floats]
    ) -> tuple[dict[str, io.Lattice], dict[str, str]]:
        """Decode utterances in memory, and learn from them. Return the lattices and any faults."""
        keys, faults, lattices = list(features), dict[str, str](), dict[str, io.Lattice]()

        def load(key: str) -> Utterance:
            if key not in lattices:
                raise UtteranceError(faults.setdefault(key, NO_PATH))
            return Utterance(features[key], SortedLattice.of(lattices[key]), key=key)

        def scores() -> Iterator[tuple[str, FrameScores]]:
            for number, key in enumerate(keys):  # Kaldi gets numbers, since a key may be anything.
                try:
                    yield str(number), self.scores(speaker, key, features[key])
                except UtteranceError as error:
                    faults[key] = str(error)

        speech = Speech("the speaker", keys, features, features.__getitem__, load)
        speaker = self.adapted(profile, self.first_pass(profile, speech), speech.name)
        lattices |= {keys[int(n)]: each for n, each in self.search.lattices(scores()).items()}
        results = dict(lattices)
        for key, outcome in rescored(profile, speech):
            if not isinstance(outcome, Exception):
                results[key] = outcome[1].lattice.to_lattice()
            elif key in lattices:
                log.warning("%s is not rescored: %s", key, str(outcome))
        profile.finish()
        return results, faults
