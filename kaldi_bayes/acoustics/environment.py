"""What speech was recorded in, as a factor beside its speaker (Wang and Gales, 2012).

An environment changes the features a little, and the models much more. Speakers' transforms then
adapt those models to those features, so they need not follow the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from kaldi_bayes.acoustics.compensation import Compensator, Distortion
from kaldi_bayes.acoustics.noise import Noisy
from kaldi_bayes.acoustics.rooms import Room
from kaldi_bayes.acoustics.spectra import Spectra
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.model import AcousticModel


@dataclass(frozen=True, eq=False)
class Environment:
    """A channel, a noise and perhaps a room, which a model was not trained for."""

    spectra: Spectra
    compensator: Callable[[AcousticModel], Compensator]
    distortion: Distortion
    room: Room | None = None
    changing: Noisy | None = None  # the states of a noise that comes and goes

    def features(self, recorded: Floats) -> Floats:
        """Return an utterance's features without late echoes, and with the noise held steady."""
        if self.room is None and self.changing is None:
            return recorded
        cepstra = before = self.spectra.cepstra(recorded)
        if self.room is not None:
            cepstra = self.room.dried(self.spectra, cepstra)
        if self.changing is not None:
            cepstra = self.changing.steadied(cepstra)
        return self.spectra.changed(recorded, cepstra - before)

    def model(self, model: AcousticModel) -> AcousticModel:
        """Return a model for those features. The first one's priors and DMTs are for it too."""
        other = replace(model, gaussians=self.compensator(model).under(self.distortion))
        vars(other)["fingerprint"] = model.fingerprint
        return other
