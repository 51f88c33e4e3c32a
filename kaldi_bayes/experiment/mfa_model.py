"""A model of the Montreal Forced Aligner (MFA), which is a Kaldi system described another way."""

import json
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.io.audio_features import FeatureExtractor, Framing, Mfcc, Pitch
from kaldi_bayes.io.outputs import writing
from kaldi_bayes.text.dictionary import PhoneSet

META_FILES = "meta.json", "meta.yaml"

T = TypeVar("T", bool, int, float, str)
F = TypeVar("F", bound=Framing)

_FILES = {name: name for name in ("final.mdl", "final.alimdl", "tree", "phones.txt", *META_FILES)}
_FILES["lda.mat"] = "final.mat"
_LARGEST_FILE = 2 << 30  # bytes
_MFA_NAMES = {
    "low_freq": "low_frequency",
    "high_freq": "high_frequency",
    "num_ceps": "num_coefficients",
}
# What MFA assumes where a model does not say.
_MFCC = Mfcc(dither=0.0001, high_freq=7800.0, use_energy=False, energy_floor=1.0)
_PITCH = Pitch(max_f0=800.0)
_PLACES = "_B", "_E", "_I", "_S"


def is_mfa_model(path: Path) -> bool:
    """Say whether a path is a file, or the directory that a zip unpacks to."""
    return path.is_file() or any((path / name).exists() for name in META_FILES)


def unpack(source: Path, target: Path) -> "MfaMeta":
    """Make `target` a Kaldi experiment directory. No name in the zip decides where a file goes."""
    if source.is_dir():
        for name in filter(lambda name: (source / name).exists(), _FILES):
            io.copy_file(source / name, target / _FILES[name])
    else:
        _unzip(source, target)
    for name in ("final.mdl", "tree"):
        if not (target / name).exists():
            raise InputError(
                f"{source} is not an acoustic model of the Montreal Forced Aligner: it has no "
                f"{name}. Is it a G2P model or a dictionary?"
            )
    meta = MfaMeta.read(target)
    for name, text in meta.option_files().items():
        io.write_file(target / name, text.encode())
    return meta


def _unzip(source: Path, target: Path) -> None:
    try:
        with zipfile.ZipFile(source) as archive:
            paths = {PurePosixPath(m.filename.replace("\\", "/")): m for m in archive.infolist()}
            folders = [path.parent for path in paths if path.name == "final.mdl"]
            if len(folders) > 1:
                raise InputError(f"{source} holds {len(folders)} models. Unpack it, and name one.")
            for path, member in paths.items():
                if path.parent in folders and path.name in _FILES:
                    if member.file_size > _LARGEST_FILE:
                        raise InputError(f"{source}: {path} is too large to be part of a model")
                    copy = target / _FILES[path.name]
                    with writing(copy), archive.open(member) as packed, copy.open("wb") as file:
                        shutil.copyfileobj(packed, file)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            f"{source} is not a whole zip file ({error}). A model is a zip of the Montreal Forced "
            "Aligner, or a Kaldi directory. It comes after the dictionary."
        ) from None


@dataclass(frozen=True)
class MfaMeta:
    """What `meta.json` or `meta.yaml` says, with MFA 3.3's defaults for the rest."""

    path: Path
    fields: Mapping[str, Any]

    @classmethod
    def read(cls, folder: Path) -> "MfaMeta":
        """Read the one that a folder has."""
        import yaml

        path = next((folder / name for name in META_FILES if (folder / name).exists()), None)
        if path is None:
            return cls(folder / META_FILES[0], {})
        try:
            text = path.read_text("utf-8-sig")
            # This loader makes only strings, so it runs no code, and a phone `no` is not False.
            fields = (
                json.loads(text) if path.suffix == ".json" else yaml.load(text, yaml.BaseLoader)
            )
        except (ValueError, RecursionError, yaml.YAMLError) as error:
            raise InputError(f"{path} is damaged: {error}") from None
        if not isinstance(fields, dict):
            raise InputError(f"{path} does not describe a model")
        return cls(path, fields)

    def _get(self, name: str, default: T) -> T:
        """Return an option, whether it is among the features' or at the top."""
        features = self.fields.get("features")
        value = features.get(name) if isinstance(features, dict) else None
        text = str(self.fields.get(name) if value is None else value)
        if text.lower() in ("none", "null", "~", ""):
            return default
        try:
            if isinstance(default, bool):
                return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
            return type(default)(text)
        except (KeyError, ValueError):
            raise InputError(f"{self.path}: {name} has the invalid value {text!r}") from None

    def _options(self, usual: F) -> F:
        values = {key: self._get(_MFA_NAMES.get(key, key), v) for key, v in asdict(usual).items()}
        return replace(usual, **values)

    @property
    def extractor(self) -> FeatureExtractor:
        """What makes the raw features."""
        if (kind := self._get("type", self._get("feature_type", "mfcc"))) != "mfcc":
            raise InputError(f"{self.path}: its features are {kind}, and only MFCCs can be made")
        if not self._get("use_pitch", self._get("pitch", False)):
            return FeatureExtractor(self._options(_MFCC))
        normalised = self._get("normalize_pitch", True)
        pitch = replace(
            self._options(_PITCH),
            add_pov_feature=self._get("use_voicing", True),
            add_normalized_log_pitch=normalised,
            add_raw_log_pitch=not normalised,
            add_delta_pitch=self._get("use_delta_pitch", self._get("version", "0") < "2.0.6"),
        )
        return FeatureExtractor(self._options(_MFCC), pitch)

    def option_files(self) -> dict[str, str]:
        """Return the text of Kaldi's files for the same features. CMN leaves the pitch alone."""
        extractor = self.extractor
        pitch = ":".join(map(str, range(extractor.mfcc.num_ceps, extractor.dim)))
        sides = {side: self._get(f"splice_{side}_context", 3) for side in ("left", "right")}
        return {
            "cmvn_opts": f"--norm-means={self._get('uses_cmvn', True)} --skip-dims={pitch}",
            "splice_opts": " ".join(f"--{side}-context={size}" for side, size in sides.items()),
            "conf/mfcc.conf": "\n".join(f"--{k}={v}" for k, v in asdict(extractor.mfcc).items()),
        }

    def phones(self, ids: set[int]) -> PhoneSet:
        """Return the phones of a model that has these ids."""
        silence = self._get("optional_silence_phone", "sil")
        for symbols in self._numberings(silence):
            if symbols.keys() == ids:
                ends = ("final_non_silence_correction", "final_silence_correction")
                return PhoneSet(
                    symbols,
                    # The first releases trained `sp` between words, and `sil` before the first.
                    (silence, "sp") if self.path.suffix == ".yaml" else (silence,),
                    self._get("silence_probability", 0.5),
                    self._get("initial_silence_probability", 0.5),
                    (self._get(ends[0], 1.0) or 1.0, self._get(ends[1], 1.0) or 1.0),
                )
        raise InputError(f"{self.path} does not list the {len(ids)} phones that final.mdl has")

    def _numberings(self, silence: str) -> list[dict[int, str]]:
        """Return the ways in which some release may have numbered the phones, likeliest first."""
        tables, mapping = [], self.fields.get("phone_mapping")
        if isinstance(mapping, dict) and all(str(i).isdecimal() for i in mapping.values()):
            tables.append(real_phones({int(i): name for name, i in mapping.items()}))
        if (path := self.path.with_name("phones.txt")).exists():
            tables.append(real_phones(io.read_symbols(path)))
        listed, noise = self.fields.get("phones"), self._get("oov_phone", "spn")
        speech = sorted(map(str, listed if isinstance(listed, list | dict) else ()))
        for quiet in ([silence, noise], [silence, "sp", noise]):
            marked = [name + place for name in quiet for place in ("", *_PLACES)]
            marked += [name + place for name in speech for place in _PLACES]
            tables += [dict(enumerate(names, 1)) for names in (marked, quiet + speech)]
        return tables


def real_phones(symbols: Mapping[int, str]) -> dict[int, str]:
    """Return a symbol table without epsilon and the disambiguation symbols."""
    return {i: s for i, s in symbols.items() if i and not (s[:1] == "#" and s[1:].isdecimal())}
