"""What speech was recorded in, as a factor beside its speaker (Wang and Gales, 2012).

An environment changes the features a little, and the models much more. Speakers' transforms then
adapt those models to those features, so they need not follow the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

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
    states: Noisy  # between which the noise moves
    room: Room | None

    def features(self, recorded: Floats) -> Floats:
        """Return an utterance's features without late echoes, and with the noise held steady."""
        cepstra = self.spectra.cepstra(recorded)
        dried = self.room.dried(self.spectra, cepstra) if self.room else cepstra
        steady = self.spectra.changed(recorded, self.states.steadied(dried) - cepstra)
        return np.asarray(steady @ self._axes.T)

    def raw(self, features: Floats) -> Floats:
        """Return the raw frames of what `features` gave."""
        return self.spectra.raw(features @ np.linalg.inv(self._axes).T)

    @property
    def _axes(self) -> Floats:
        assert self.distortion.axes is not None
        return self.distortion.axes

    def model(self, model: AcousticModel) -> AcousticModel:
        """Return a model for those features. The first one's priors and DMTs are for it too."""
        other = replace(model, gaussians=self.compensator(model).under(self.distortion))
        vars(other)["fingerprint"] = model.fingerprint
        return other
