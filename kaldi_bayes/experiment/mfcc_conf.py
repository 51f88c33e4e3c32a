"""Find and read the `conf/mfcc.conf` that a model's features were probably made with."""

import logging
import math
import os
from dataclasses import asdict
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.text import read_options
from kaldi_bayes.training.front_end import MfccOptions

log = logging.getLogger(__name__)

_TRUTHS = dict.fromkeys(("", "true", "t", "1"), True) | dict.fromkeys(("false", "f", "0"), False)


def find_mfcc_conf(model_dir: Path) -> Path | None:
    """Look in the model's directory, in the three above it, and then in the current one."""
    own = Path(os.path.abspath(model_dir))
    paths = (folder / "conf/mfcc.conf" for folder in (own, *own.parents[:3], Path()))
    return next(filter(os.path.isfile, paths), None)


def read_mfcc_conf(path: Path) -> MfccOptions | None:
    """Read the options that matter to a prior. It can do without, so a fault is only a warning."""
    values = asdict(MfccOptions())
    try:
        for option in read_options(path):
            flag, _, text = option.partition("=")
            if (name := flag.removeprefix("--").replace("-", "_").lower()) in values:
                values[name] = _parse(option, text, type(values[name]))
    except InputError as error:
        log.warning("%s is left out, and the features' kind is inferred: %s", path, error)
        return None
    return MfccOptions(**values)


def _parse(option: str, text: str, kind: type) -> object:
    try:
        value = _TRUTHS[text.lower()] if kind is bool else kind(text)
        if math.isfinite(value) and value >= (kind is int):
            return value
    except (KeyError, ValueError, OverflowError):
        pass
    raise InputError(f"{option} has an invalid value")
