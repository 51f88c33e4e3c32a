"""Models and dictionaries by the names that MFA stores them under, and YAML files of names."""

import os
from pathlib import Path
from typing import Any

from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.io.typed_text import read_typed

DEFAULT = "default"

_SUFFIXES = {"acoustic": (".zip", ""), "dictionary": (".dict", ".txt", ".yaml", ".yml")}


def by_name(path: Path, kind: str) -> Path:
    """Return a path if it is there, or else the `acoustic` model or `dictionary` of that name."""
    if os.path.lexists(path) or len(path.parts) != 1 or path.suffix in _SUFFIXES[kind][:1]:
        return path
    root = os.path.expanduser(os.environ.get("MFA_ROOT_DIR") or "~/Documents/MFA")
    folder = Path(root, "pretrained_models", kind)
    for own in (folder / f"{path}{suffix}" for suffix in _SUFFIXES[kind]):
        if os.path.exists(own):
            return own
    names = some_of(sorted(each.stem for each in folder.glob("*")))
    raise InputError(
        f"{path}: no such file or directory, and {folder} has none of that name"
        + f" (it has {names})" * bool(names)
        + f". Give a path, or get it with `mfa model download {kind} {path}`. "
        "MFA_ROOT_DIR names MFA's folder."
    )


def read_settings(path: Path) -> dict[str, str]:
    """Return a YAML file's names and their values as they were typed. A list or a table is ""."""
    import yaml

    try:
        fields: Any = yaml.load(read_typed(path)[0], yaml.BaseLoader) or {}
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not YAML: {' '.join(str(error).split())[:200]}") from None
    if not isinstance(fields, dict):
        raise InputError(f"{path} should have a name, a colon and a value on each line")
    return {name: value if isinstance(value, str) else "" for name, value in fields.items()}


def dictionaries(path: Path) -> dict[str, Path]:
    """Return each speaker's dictionary, and the DEFAULT one. Only a YAML file names several."""
    if (path := by_name(path, "dictionary")).suffix.lower() not in _SUFFIXES["dictionary"][2:]:
        return {DEFAULT: path}
    found = {}
    for speaker, name in read_settings(path).items():
        if not name or name.lower().endswith(_SUFFIXES["dictionary"][2:]):
            raise InputError(f"{path}, key {speaker}: expected the path or name of a dictionary")
        own, beside = Path(name), path.parent / name
        found[speaker] = (
            beside
            if not os.path.exists(own) and os.path.exists(beside)
            else by_name(own, "dictionary")
        )
    if not found:
        raise InputError(f"{path} names no dictionary")
    return found
