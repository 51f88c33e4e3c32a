"""A system whose models are named one by one, as `steps/decode_fmllr.sh` lets a recipe do."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from kaldi_bayes.errors import InputError, absence
from kaldi_bayes.experiment.directory import Directory
from kaldi_bayes.experiment.model_dir import MLLR_SAT
from kaldi_bayes.experiment.system import OUR_FILES, PRIOR_FILES, SI_PRIOR, System
from kaldi_bayes.io.source import stored
from kaldi_bayes.transforms.prior import Prior


@dataclass(frozen=True)
class ChosenModels(System):
    """A directory's features and tree, with other models as its `final.mdl` and `final.alimdl`.

    The priors are those beside the model that is adapted, or else the directory's own, if they
    were trained for these models. Otherwise they are derived.
    """

    adapt_model: Path | None = None
    alignment_model: Path | None = None

    def __post_init__(self) -> None:
        for model in filter(None, (self.adapt_model, self.alignment_model)):
            if not model.is_file():
                raise InputError(absence(model, "file"))
        super().__post_init__()

    def __truediv__(self, name: str) -> Path:
        if name in OUR_FILES:
            return Directory(self._priors_dir) / name
        if name == MLLR_SAT and self.adapt_model:
            return self.adapt_model.with_name(name)
        chosen = {"final.mdl": self.adapt_model, "final.alimdl": self.alignment_model}
        return chosen.get(name) or super().__truediv__(name)

    @property
    def si_file(self) -> Path:
        """See `ModelDir.si_file`."""
        return self.alignment_model or super().si_file

    @cached_property
    def _priors_dir(self) -> Path:
        for folder in ((self / "final.mdl").parent, self.path):
            with suppress(InputError):
                names = [name for name in PRIOR_FILES if stored(folder / name).exists()]
                for name in names:
                    model = self.si_model if name == SI_PRIOR else self.model
                    Prior.load(folder / name).check_model(model or self.model)
                if names:
                    return folder
        return self.path / ".no-priors"
