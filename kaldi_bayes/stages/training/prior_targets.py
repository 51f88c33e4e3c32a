"""Which priors an experiment directory gets, and the training statistics of each."""

from dataclasses import dataclass, replace

import numpy as np

from kaldi_bayes.experiment.system import FMLLR_PRIOR, MLLR_PRIOR, SI_PRIOR, System
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.hmm.paths import FixedPaths
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.settings.priors import TransformOptions
from kaldi_bayes.speaker import trust
from kaldi_bayes.transforms.space import TransformSpace
from kaldi_bayes.transforms.statistics import TransformStats

_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Target:
    """One prior to train."""

    file: str
    model: AcousticModel
    space: TransformSpace
    after_fmllr: bool
    aligner: AcousticModel  # gives the occupancies

    def statistics(self, utterance: Utterance) -> TransformStats:
        """Return the statistics of one aligned utterance, whose frames count as in decoding."""
        features, transformed = utterance.features, utterance.transformed
        alignment = utterance.lattice.tids
        aligned = transformed if self.after_fmllr or self.space.constrained else features
        paths = FixedPaths(self.model, alignment[None])
        scores = paths.cells.score(self.aligner.gaussians, aligned)
        occupancy = paths.align(scores.loglikes).occupancy(0, len(paths.cells))
        loglikes = trust.frame_loglikes(scores, occupancy, len(alignment))
        trusted = trust.frame_trust(
            self.model.transitions, self.aligner.gaussians, alignment, loglikes
        )
        occupancy = trust.by_frame(scores, occupancy, trusted)
        weights = paths.cells.weighted(occupancy, self.space.pdf_weights)
        family = self.space.family(self.model.gaussians)
        regression = family.regression(
            transformed if self.after_fmllr else features, scores.occupancies(weights, _TOLERANCE)
        )
        return regression.statistics(family.num_classes, family.constrained, np.float32)


@dataclass(frozen=True)
class PriorPlan:
    """Which priors to train."""

    system: System
    silence_phones: tuple[int, ...]
    options: TransformOptions

    def targets(self) -> list[Target]:
        """Return the priors that `--transform` asks for."""
        system, transform = self.system, self.options.transform
        is_sat = system.takes_fmllr
        aligner = system.si_model if system.is_mllr_sat else None

        def target(file: str, model: AcousticModel, kind: str, after_fmllr: bool) -> Target:
            options = replace(self.options, transform=kind)
            space = TransformSpace.build(model, self.silence_phones, options)
            return Target(file, model, space, after_fmllr, aligner or model)

        targets = []
        if transform == "fmllr" or (transform == "auto" and is_sat):
            targets.append(target(FMLLR_PRIOR, system.model, "fmllr", False))
        if transform != "fmllr":
            targets.append(target(MLLR_PRIOR, system.model, "mllr", is_sat))
        if transform == "auto" and is_sat and system.si_model is not None:
            targets.append(target(SI_PRIOR, system.si_model, "mllr", False))
        if not any(each.space.constrained for each in targets):
            self.options.warn_if_given("silence_weight", f"on {system}, which gets no fmllr prior")
        return targets
