"""A data directory's features, as a model takes them."""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType

from kaldi_bayes import io
from kaldi_bayes.api.checks import made_by, path_of
from kaldi_bayes.api.tables import read_transforms
from kaldi_bayes.arrays import Floats
from kaldi_bayes.experiment.corpus import Corpus
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.model_dir import ModelDir


class Features(io.Lookup[Floats]):
    """Each utterance's (frames, dim) float32 features, computed when they are asked for.

    `read_features` makes one. An utterance whose features cannot be used raises UtteranceError.
    Threads may share one, and it can be pickled for other processes.
    """

    def __init__(self, corpus: Corpus) -> None:
        made_by(corpus, Corpus, "Features", "read_features")
        self._corpus, self._model, self._speakers = corpus, corpus.model, corpus.data.utt2spk
        super().__init__(self._speakers, self._features)

    @property
    def utt2spk(self) -> Mapping[str, str]:
        """Each utterance's speaker."""
        return MappingProxyType(self._speakers)

    def _features(self, utt: str) -> Floats:
        features = self._corpus.features(utt)
        transform = self._corpus.transform(utt)
        return features if transform is None else io.apply_transform(features, transform)

    def __repr__(self) -> str:
        sizes = f"{len(self)} utterances, {self._model.gaussians.dim} dimensions"
        return f"<Features of {self._corpus.data} for {self._model.name}: {sizes}>"


def read_features(
    data_dir: str | Path, exp_dir: str | Path, *, transform_dir: str | Path | None = None
) -> Features:
    """Return a lazy mapping from each utterance to the features of the models in `exp_dir`.

    They have had CMVN, and then deltas or splicing and LDA. `Rescorer` takes them so. With
    `transform_dir`, they have had its fMLLR transforms too, as a SAT system's `final.mdl` needs.
    """
    data, models = DataDir(path_of(data_dir, "data_dir")), ModelDir(path_of(exp_dir, "exp_dir"))
    for path in data.existing("feats.scp", *["cmvn.scp"] * models.pipeline.cmvn.norm_means):
        data.script(path.name)  # Now, while the working directory is the one that they mean.
    transforms = None if transform_dir is None else dict(read_transforms(transform_dir))
    return Features(Corpus(data, models.pipeline, models.model, transforms, str(transform_dir)))
