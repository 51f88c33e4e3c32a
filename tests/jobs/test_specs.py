import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes.jobs.specs import decode, encode, name_of
from kaldi_bayes.settings.jobs import JobOptions


@dataclass(frozen=True)
class Outer:
    options: JobOptions
    rest: object


def test_a_nested_spec_survives_json():
    rest = (Path("a b"), ("caf\udce9", None), {1: [0.1, float("inf")], "path": True}, np.int32(3))
    spec = Outer(JobOptions(nj=3), rest)
    assert decode(json.loads(json.dumps(encode(spec)))) == spec


def test_arrays_and_local_functions_cannot_travel():
    with pytest.raises(TypeError, match="ndarray"):
        encode(Outer(JobOptions(), np.zeros(2)))
    with pytest.raises(TypeError, match="top level"):
        name_of(lambda: None)


def test_decoding_builds_only_dataclasses():
    with pytest.raises(TypeError, match="not a dataclass"):
        decode({"dataclass": "builtins:dict", "fields": {}})
