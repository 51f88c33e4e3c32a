"""Scores without adaptation: `--method=none`."""

from dataclasses import dataclass

from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.hmm.model import AcousticModel
from kaldi_bayes.inference.hypotheses import Rescored, Scored, rescore_with
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.settings.adaptation import RescoreOptions


@dataclass(frozen=True)
class Unadapted:
    """The model as it is, on the features after any given transform."""

    model: AcousticModel
    options: RescoreOptions

    def rescore(self, utterance: Utterance) -> Rescored:
        """See `Method.rescore`."""
        utterance.check(self.model)

        def score(cells: Cells) -> Scored:
            return Scored.of([cells.score(self.model.gaussians, utterance.transformed)], [1.0])

        return rescore_with(score, self.model, utterance, self.options)
