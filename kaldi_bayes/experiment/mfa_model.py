"""A model of the Montreal Forced Aligner (MFA), which is a Kaldi system described another way."""

import json
import math
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, absence
from kaldi_bayes.io.audio_features import FeatureExtractor, Framing, Mfcc, Pitch
from kaldi_bayes.io.outputs import writing
from kaldi_bayes.io.source import located, stored
from kaldi_bayes.text.dictionary import PhoneSet

META_FILES = "meta.json", "meta.yaml"

T = TypeVar("T", bool, int, float, str)
F = TypeVar("F", bound=Framing)

# The files that are read, with the most MiB that each may have. docs/checks.md lists these limits.
_FILES = {"final.mdl": 1024, "final.alimdl": 1024, "tree": 64, "lda.mat": 16}
_FILES |= dict.fromkeys(("phones.txt", *META_FILES), 1)
_KALDI_NAMES = {"lda.mat": "final.mat"}
_MOST_PACKED = 100  # How many times smaller a file of over 1 MiB may be in a zip.
_LONGEST_VALUE = 100  # characters
# These releases called their third silent phone `noi`, and no description says so.
_WITH_NOI = re.compile(r"2\.0\.0(b9|b1[01]|rc[123]|rc4\.dev\d+)(?!\d)")
_MFA_NAMES = {
    "low_freq": "low_frequency",
    "high_freq": "high_frequency",
    "num_ceps": "num_coefficients",
}
# What MFA assumes where a model does not say.
_MFCC = Mfcc(dither=0.0001, high_freq=7800.0, use_energy=False, energy_floor=1.0)
_PITCH = Pitch(max_f0=800.0)
_PLACES = "_B", "_E", "_I", "_S"


def find_mfa_model(path: Path) -> Path | None:
    """Return a zip, or the folder that one unpacks to. MFA 3.4 keeps that in `acoustic`."""
    if stored(path).is_file():
        return path
    for folder in (path, path / "acoustic"):
        if any(os.path.lexists(folder / name) for name in META_FILES):
            return folder
        if (folder / "final.mdl").exists():
            break
    return None


def unpack(source: Path, target: Path) -> "MfaMeta":
    """Make `target` a Kaldi experiment directory. No name in the zip decides where a file goes."""
    if source.is_dir():
        for path in filter(os.path.lexists, map(source.joinpath, _FILES)):
            if not stored(path).is_file():
                raise InputError(absence(path))
            io.copy_file(path, _place(source, path.name, path.stat().st_size, target))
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


def _place(source: Path, name: str, size: int, target: Path) -> Path:
    """Return where a file is to go, unless it is too large."""
    if size > _FILES[name] << 20:
        raise InputError(
            f"{source}: {name} is too large to be part of a model. It has {size} bytes, and the "
            f"limit is {_FILES[name]} MiB."
        )
    return target / _KALDI_NAMES.get(name, name)


def _check_packing(source: Path, name: str, member: zipfile.ZipInfo) -> None:
    # Python unpacks the other methods with no bound on memory, whatever size the zip states.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{source}: {name} is not packed by deflate. Unpack it, and name that.")
    if member.file_size > max(1 << 20, _MOST_PACKED * member.compress_size):
        raise InputError(
            f"{source}: {name} would grow over {_MOST_PACKED} times as it is unpacked, which no "
            "file of a model does."
        )


def _unzip(source: Path, target: Path) -> None:
    try:
        with zipfile.ZipFile(source) as archive:
            paths = {PurePosixPath(m.filename.replace("\\", "/")): m for m in archive.infolist()}
            folders = [path.parent for path in paths if path.name == "final.mdl"]
            if len(folders) > 1:
                raise InputError(f"{source} holds {len(folders)} models. Unpack it, and name one.")
            for path, member in paths.items():
                if path.parent in folders and path.name in _FILES:
                    copy = _place(source, path.name, member.file_size, target)
                    _check_packing(source, path.name, member)
                    with archive.open(member) as packed, writing(copy), copy.open("wb") as file:
                        shutil.copyfileobj(packed, file)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError) as error:
        raise InputError(
            f"{source} is not a whole zip file ({error!s:.200}). A model is a zip of the Montreal "
            "Forced Aligner, or a Kaldi directory. It comes after the dictionary."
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
            raise InputError(f"{path} is damaged: {error!s:.400}") from None
        if not isinstance(fields, dict):
            raise InputError(f"{path} does not describe a model")
        return cls(path, fields)

    def _text(self, name: str, value: object) -> str:
        """Return one value. A list is never spelt out, since YAML's aliases can make it vast."""
        if isinstance(value, list | dict) or len(text := str(value)) > _LONGEST_VALUE:
            raise InputError(
                f"{self.path}: a value of {name} is not a number or a word of at most "
                f"{_LONGEST_VALUE} characters"
            )
        return text

    def _get(self, name: str, default: T) -> T:
        """Return an option, whether it is among the features' or at the top."""
        features = self.fields.get("features")
        value = features.get(name) if isinstance(features, dict) else None
        text = self._text(name, self.fields.get(name) if value is None else value)
        if text.lower() in ("none", "null", "~", ""):
            return default
        try:
            if isinstance(default, bool):
                return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
            if isinstance(default, float) and not math.isfinite(float(text)):
                raise ValueError(text)
            return type(default)(text)
        except (KeyError, ValueError):
            raise InputError(f"{self.path}: {name} has the invalid value {text!r}") from None

    def _options(self, usual: F) -> F:
        values = {key: self._get(_MFA_NAMES.get(key, key), v) for key, v in asdict(usual).items()}
        with located(self.path):
            return replace(usual, **values)

    def _share(self, name: str, default: float, most: float = 1.0) -> float:
        if not 0 <= (value := self._get(name, default)) <= most:
            raise InputError(f"{self.path}: {name} must lie from 0 to {most:g}, and is {value:g}")
        return value

    @property
    def extractor(self) -> FeatureExtractor:
        """What makes the raw features."""
        if (kind := self._get("type", self._get("feature_type", "mfcc"))) != "mfcc":
            raise InputError(f"{self.path}: its features are {kind}, and only MFCCs can be made")
        mfcc, pitch = self._options(_MFCC), self._pitch()
        with located(self.path):
            return FeatureExtractor(mfcc, pitch)

    def _pitch(self) -> Pitch | None:
        if not self._get("use_pitch", self._get("pitch", False)):
            return None
        normalised = self._get("normalize_pitch", True)
        return replace(
            self._options(_PITCH),
            add_pov_feature=self._get("use_voicing", True),
            add_normalized_log_pitch=normalised,
            add_raw_log_pitch=not normalised,
            add_delta_pitch=self._get("use_delta_pitch", self._get("version", "0") < "2.0.6"),
        )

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
                return PhoneSet(
                    symbols,
                    # The first releases trained `sp` between words, and `sil` before the first.
                    (silence, "sp") if self.path.suffix == ".yaml" else (silence,),
                    self._share("silence_probability", 0.5),
                    self._share("initial_silence_probability", 0.5),
                    self._final_factors(),
                )
        raise InputError(f"{self.path} does not list the {len(ids)} phones that final.mdl has")

    def _final_factors(self) -> tuple[float, float]:
        """MFA ignores a correction above 1, and both if there is none for silence."""
        speech, silence = (
            self._share(f"final_{end}_correction", 0.0, math.inf)
            for end in ("non_silence", "silence")
        )
        return (min(speech or 1.0, 1.0), min(silence, 1.0)) if silence else (1.0, 1.0)

    def _numberings(self, silence: str) -> list[dict[int, str]]:
        """Return the ways in which some release may have numbered the phones, likeliest first."""
        tables, mapping = [], self.fields.get("phone_mapping")
        if isinstance(mapping, dict):
            ids = {self._text("phone_mapping", i): name for name, i in mapping.items()}
            if all(map(str.isdecimal, ids)):
                tables.append(real_phones({int(i): name for i, name in ids.items()}))
        if (path := self.path.with_name("phones.txt")).exists():
            tables.append(real_phones(io.read_symbols(path)))
        listed, noise = self.fields.get("phones"), self._get("oov_phone", "spn")
        listed = listed if isinstance(listed, list | dict) else ()
        phones = sorted(self._text("phones", name) for name in listed)
        has_noi = _WITH_NOI.match(self._get("version", ""))
        three = sorted([silence, noise, self._get("other_noise_phone", "noi" if has_noi else "sp")])
        # Those releases also gave each stressed vowel of ARPAbet an unlisted one without its digit.
        based = [*dict.fromkeys(each for name in phones for each in (name.rstrip("012"), name))]
        for speech, quiet in product(
            [phones, based] if has_noi else [phones], ([silence, noise], three)
        ):
            marked = [name + place for name in quiet for place in ("", *_PLACES)]
            marked += [name + place for name in speech for place in _PLACES]
            tables += [dict(enumerate(names, 1)) for names in (marked, quiet + speech)]
        return tables


def real_phones(symbols: Mapping[int, str]) -> dict[int, str]:
    """Return a symbol table without epsilon and the disambiguation symbols."""
    return {i: s for i, s in symbols.items() if i and not (s[:1] == "#" and s[1:].isdecimal())}
