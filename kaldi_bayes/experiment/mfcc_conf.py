"""Find and read the `conf/mfcc.conf` that a model's features were probably made with."""

import logging
import os
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.audio_features import MfccOptions
from kaldi_bayes.io.features import read_step

log = logging.getLogger(__name__)


def find_mfcc_conf(model_dir: Path) -> Path | None:
    """Look in the model's directory, in the three above it, and then in the current one."""
    own = Path(os.path.abspath(model_dir))
    paths = (folder / "conf/mfcc.conf" for folder in (own, *own.parents[:3], Path()))
    return next(filter(os.path.isfile, paths), None)


def read_mfcc_conf(path: Path) -> MfccOptions | None:
    """Read the options that matter to a prior. It can do without, so a fault is only a warning."""
    try:
        return read_step(path, MfccOptions(), idle=None)
    except InputError as error:
        log.warning("%s is left out, and the features' kind is inferred: %s", path, error)
        return None
