"""A model with all that it takes to align audio: its phones, and how its features are made."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.acoustics.front_end import FrontEnd
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.directory import read_ahead, read_once
from kaldi_bayes.experiment.frame_shift import read_framing
from kaldi_bayes.experiment.mfa_model import MfaMeta, find_mfa_model, real_phones, unpack
from kaldi_bayes.experiment.model_dir import find_mfcc_conf
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.streams import check_features
from kaldi_bayes.io.audio import check_audio_packages
from kaldi_bayes.io.audio_features import FeatureExtractor, Framing, Mfcc, MfccOptions, Pitch
from kaldi_bayes.io.feature_steps import cmvn_stats
from kaldi_bayes.io.features import read_step
from kaldi_bayes.io.source import located, stored
from kaldi_bayes.jobs import temporary_folder
from kaldi_bayes.text.dictionary import PhoneSet

log = logging.getLogger(__name__)

_PITCH_CONFS = "pitch.conf", "pitch_process.conf"
# Kaldi's programs take these, and they change nothing that is computed here.
_IDLE_OPTIONS = (
    *("allow_downsample", "allow_upsample", "vtln_low", "vtln_high", "max_feature_vectors"),
    *("min_duration", "output_format", "debug_mel", "delta_pitch_noise_stddev", "channel"),
)


@dataclass(frozen=True)
class AudioModel:
    """A Kaldi experiment directory, or an MFA model as one. `open_model` makes it."""

    system: System
    meta: MfaMeta | None
    mfcc_config: Path | None

    @cached_property
    def phones(self) -> PhoneSet:
        """The phones' names."""
        ids = set(self.system.model.transitions.source.topology)
        if self.meta is not None:
            return self.meta.phones(ids)
        found = [*self.system.existing("phones.txt"), *self.system.path.glob("graph*/phones.txt")]
        if not found:
            raise InputError(f"{self.system} has no phones.txt. Copy it from the lang directory.")
        if (symbols := real_phones(io.read_symbols(stored(found[0])))).keys() != ids:
            raise InputError(f"{found[0]} has other phone ids than {self.system.model.name}")
        return PhoneSet(symbols)

    @cached_property
    def conf(self) -> Path | None:
        """The file of a Kaldi directory's MFCC options."""
        return None if self.meta else self.mfcc_config or find_mfcc_conf(self.system.path)

    def detached(self) -> "AudioModel":
        """Read now all that says how features are made, so that the files may go. Return it."""
        self.system.detached()
        read_ahead(self, "framing", *["_kaldi_extractor"] * bool(self.conf))
        return self

    @read_once
    def framing(self) -> Framing:
        """Where its frames lie, which is known even for features that cannot be made here."""
        if self.meta is not None:
            return self.meta.extractor.mfcc
        return read_framing(self.conf) if self.conf else Framing()

    @cached_property
    def extractor(self) -> FeatureExtractor:
        """What makes the raw features."""
        check_audio_packages()
        extractor = self.meta.extractor if self.meta else self._kaldi_extractor
        if self._raw_dim not in (None, extractor.dim):
            source = self.meta.path if self.meta else self.conf or "Kaldi's usual mfcc.conf"
            raise InputError(
                f"{self.system.model.name} takes {self._raw_dim} raw features a frame, but "
                f"{source} gives {extractor.dim}."
                + " Name the options that it was trained with, by --mfcc-config."
                * (not self.meta)
            )
        raw = np.zeros((1, extractor.dim), np.float32)
        with located(self.system):
            check_features(self.system.pipeline.apply(raw, cmvn_stats(raw)), self.system.model)
        return extractor

    @property
    def _raw_dim(self) -> int | None:
        front_end = self.system.front_end
        return None if front_end is None else len(front_end.of_cepstra)

    @read_once
    def _kaldi_extractor(self) -> FeatureExtractor:
        if self.conf is None:
            mfcc = Mfcc(use_energy=not self._has_c0())
            log.warning(
                "Found no conf/mfcc.conf for %s, so it is taken to be for 16 kHz audio, with "
                "%s as its first feature. If it is not, name its options with --mfcc-config.",
                *(self.system, "energy" if mfcc.use_energy else "cepstrum 0"),
            )
        elif not self.conf.is_file():
            raise InputError(f"{self.conf}: no such file")
        else:
            mfcc = read_step(self.conf, Mfcc(), _IDLE_OPTIONS)
        pitch = None
        if 0 < (self._raw_dim or 0) - mfcc.num_ceps <= Pitch(add_raw_log_pitch=True).dim:
            pitch = Pitch(mfcc.sample_frequency, mfcc.frame_shift)
            for path in map(self.conf.with_name, _PITCH_CONFS) if self.conf else ():
                pitch = read_step(path, pitch, _IDLE_OPTIONS)
        with located(self.conf or self.system.path):
            return FeatureExtractor(mfcc, pitch)

    def _has_c0(self) -> bool:
        """Say whether the first feature is spread as widely as cepstrum 0, rather than energy."""
        options = MfccOptions(use_energy=False)
        gaussians = self.system.model_for(transformed=False).gaussians
        front_end = FrontEnd.of(self.system.pipeline, gaussians, options)
        return front_end is None or front_end.kind.endswith("MFCCs")


def model_inputs(path: Path, mfcc_config: Path | None) -> list[Path]:
    """Return the files whose change makes a model's earlier results stale."""
    if (source := find_mfa_model(path)) or not (path / "final.mdl").is_file():
        return [source or path]
    system, conf = System(path), mfcc_config or find_mfcc_conf(path)
    confs = [conf, *map(conf.with_name, _PITCH_CONFS)] if conf else []
    return [*system.inputs, *system.pipeline_inputs, path / "phones.txt", *confs]


@contextmanager
def open_model(path: Path, mfcc_config: Path | None = None) -> Iterator[AudioModel]:
    """Yield a model. An MFA model's files last only until the end of the block."""
    if not path.exists():
        raise InputError(
            f"{path}: no such file or directory. Name a Kaldi experiment directory, or the path of "
            "a model's zip. `mfa model download` keeps those in Documents/MFA/pretrained_models."
        )
    if (source := find_mfa_model(path)) is None:
        yield AudioModel(System(path).checked(), None, mfcc_config)
        return
    check_audio_packages()
    if mfcc_config is not None:
        log.warning("--mfcc-config has no effect with a model of the Montreal Forced Aligner.")
    with temporary_folder() as folder:

        def rename(record: logging.LogRecord) -> bool:
            record.msg, record.args = record.getMessage().replace(str(folder), str(source)), ()
            return record.levelno > logging.INFO  # The advice to train a prior is not for a zip.

        logger = logging.getLogger(System.__module__)
        logger.addFilter(rename)
        try:
            meta = unpack(source, folder)
            yield AudioModel(System(folder), meta, None)
        except InputError as error:
            if "cannot write" in str(error):  # Then it is the temporary folder that is at fault.
                raise InputError(
                    f"Cannot unpack {path}: {error}. TMPDIR sets that place."
                ) from None
            raise type(error)(str(error).replace(str(folder), str(source))) from None
        finally:
            logger.removeFilter(rename)
