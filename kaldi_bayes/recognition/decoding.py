"""Decode one speaker: search a sample, adapt to it, search everything, and rescore that."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from kaldi_bayes.acoustics.listener import Listener
from kaldi_bayes.errors import InputError, UtteranceError
from kaldi_bayes.experiment.chosen_models import ChosenModels
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import GraphDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.search import Beams, DecodingGraph
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.methods import new_method
from kaldi_bayes.inference.streams import Stream, Utterance
from kaldi_bayes.recognition.rescoring import Outcome, Speech, kept, rescored
from kaldi_bayes.recognition.search import Searched, check_length, search
from kaldi_bayes.settings import constants
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.decoding import DecodeOptions, SearchOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions
from kaldi_bayes.speaker.model import Speaker, SpeakerModel
from kaldi_bayes.speaker.profile import Profile
from kaldi_bayes.speaker.sample import Sample
from kaldi_bayes.transforms.space import update_entries

log = logging.getLogger(__name__)


def system_for(
    exp_dir: Path, graph: GraphDir, options: DecodeOptions, first_pass: DecodeDir | None = None
) -> System:
    """Return the checked system whose `final.mdl` is the model that is adapted."""
    if options.adapt_model or options.alignment_model:
        models = options.adapt_model, options.alignment_model
        return ChosenModels(exp_dir, None, None, *models).checked(graph, first_pass)
    return System(exp_dir).checked(graph, first_pass)


@dataclass(frozen=True)
class SpeakerDecoder:
    """Decodes any number of speakers with one system. It is small until it is used."""

    system: System
    graph_dir: GraphDir
    beams: SearchOptions
    options: DecodeOptions
    speakers: SpeakerModelOptions

    @property
    def final_model(self) -> Path:
        """The model that gives the final scores."""
        return self.options.final_model or self.system.path / "final.mdl"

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
            model = replace(model, final=final)
        return model

    def _restricted(self, stream: Stream) -> Stream:
        """Apply the options of Kaldi's script that are about the form of a transform."""
        options, prior, model = self.options, stream.prior, stream.model
        if options.silence_weight is not None and prior.space.constrained:
            silent = model.transitions.pdfs_of_phones(
                list(self.graph_dir.silence_phones), model.gaussians.num_pdfs
            )
            space = replace(prior.space, pdf_weights=np.where(silent, options.silence_weight, 1.0))
            prior = replace(prior, space=space)
        free = update_entries(options.fmllr_update_type, model.gaussians.dim)
        return replace(stream, prior=prior.restricted(free))

    @property
    def listener(self) -> Listener:
        """What finds a speaker's environments. The speech that is given has been listened to."""
        return self.system.listener(self.options.environment)

    @property
    def graph(self) -> DecodingGraph:
        """The graph, in memory."""
        return self.graph_dir.graph(self.system.model)

    def silence(self, frames: int) -> SortedLattice:
        """Return the lattice of a stretch in which nothing is said."""
        tables = self.system.model.transitions
        phone = (self.graph_dir.listed_silence or tables.silence_phones)[0]
        return SortedLattice.of_path(tables.held(phone, frames))

    def new_speaker(self) -> Profile:
        """Return the profile of a speaker of whom nothing is known."""
        return Profile(self.model, self.beams.first_seconds)

    def decode(self, profile: Profile, speech: Speech, found: Searched) -> Iterator[Outcome]:
        """Search a speaker's utterances, learn from them all, and yield each one rescored.

        Lattices that are in `found` already are not searched for again. Any that come with the
        speech are its first pass.
        """
        faults = self.search(profile, speech, found)

        def load(key: str) -> Utterance:
            if key not in found:
                raise UtteranceError(faults.get(key, "another job could not search it"))
            return speech.utterance(key, SortedLattice.of(found[key].lattice))

        with_cells = kept(load, lambda _, u: u.features.nbytes + 32 * len(u.lattice.tids))
        for outcome in rescored(profile, replace(speech, load=with_cells)):
            if outcome.utterance and isinstance(outcome.result, Exception):
                log.warning("%s is not rescored: %s", outcome.key, str(outcome.result))
            yield outcome

    def search(self, profile: Profile, speech: Speech, found: Searched) -> dict[str, str]:
        """Adapt to a first pass, and add the missing lattices to `found`. Return any faults."""
        faults: dict[str, str] = {}
        profile.end_step()
        for environment, part in speech.parts():
            if keys := [key for key in part.keys if key in part.own and key not in found]:
                faults |= self._search(profile.so_far.within(environment), part, keys, found)
        return faults

    def _search(
        self, known: Speaker, speech: Speech, keys: list[str], found: Searched
    ) -> dict[str, str]:
        sample, own, faults = self._sample(known, speech), self.beams, {}
        speaker = self._adapted(known, sample, speech)
        beams = self._for(known, Beams(own.acwt, own.beam, own.max_active, own.lattice_beam))
        for key in keys:
            try:
                scores = (speaker or known.model.stranger).scores(speech.features(key))
                found[key] = search(
                    self.graph, scores, beams, key, speaker is not None, key in speech.cut
                )
            except UtteranceError as error:
                faults[key] = str(error)
        return faults

    def first_pass(self, profile: Profile, speech: Speech) -> list[Sample]:
        """Return a sample of the speech in each environment."""
        profile.end_step()
        return [self._sample(profile.so_far.within(each), part) for each, part in speech.parts()]

    def _sample(self, known: Speaker, speech: Speech) -> Sample:
        """Search a sample of the speech narrowly, unless it comes with lattices."""
        load = speech.load or partial(self._roughly, known.main_only(), speech)
        return Sample.of(self.model, speech.keys, load, self.beams.first_seconds)

    def _roughly(self, speaker: Speaker, speech: Speech, key: str) -> Utterance:
        check_length(len(features := speech.features(key)))
        own = self.beams
        beams = Beams(own.acwt, own.first_beam, own.first_max_active, constants.FIRST_LATTICE_BEAM)
        paths = self.graph.search(speaker.scores(features), self._for(speaker, beams)).paths
        return speech.utterance(key, paths)

    def _again(self, speaker: Speaker, sample: Sample, speech: Speech) -> Sample:
        again = [self._roughly(speaker, speech, each.key) for each in sample.utterances]
        return replace(sample, utterances=again)

    def _for(self, speaker: Speaker, beams: Beams) -> Beams:
        """Noise makes all sounds score more alike, so the same beams would hold far more paths."""
        share = min(speaker.method.streams[0].contrast / constants.FULL_CONTRAST, 1)
        factor = share**constants.CONTRAST_POWER
        most = max(round(beams.max_active * factor), 1)
        return Beams(beams.acwt / factor, beams.beam, most, beams.lattice_beam * factor)

    def _adapted(self, known: Speaker, sample: Sample, speech: Speech) -> Speaker | None:
        """Adapt to the first pass. If the speaker was far from its model, repeat it first."""
        name = speech.name
        try:
            if not sample.utterances and not known.beliefs:
                raise UtteranceError("the first pass has no usable lattice of theirs")
            start = None
            if known.model.plain is not None:  # In an environment, it has found too few words.
                main = sample.fit(known.main_only(), constants.SAMPLE_WEIGHT, np.inf).speaker
                sample = self._again(main, sample, speech)
                start = replace(known, beliefs=main.believed + known.believed[1:])
            fit = sample.fit(known, constants.SAMPLE_WEIGHT, constants.CONVERGED, start)
            for number, far in enumerate(constants.FAR):
                if fit.gain >= far:
                    log.info(
                        "%s is far from the model (%.1f a frame). Searching again.", name, fit.gain
                    )
                elif number or not sample.is_short or known.beliefs or start:
                    break
                fit = self._again(fit.speaker.main_only(), sample, speech).fit(
                    known, constants.SAMPLE_WEIGHT, constants.CONVERGED, fit.speaker
                )
        except UNUSABLE as error:
            log.warning("Speaker %s is searched unadapted: %s", name, str(error))
            return None
        if len(fit.speaker.method.streams) < len(self.model.method.streams):
            log.info("The second stream does not fit %s, and is left out.", name)
        return fit.speaker if fit.speaker.beliefs else None
