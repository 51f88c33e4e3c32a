from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from kaldi_bayes.errors import InputError
from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class Sample(Options):
    num_iters: int = option(2, "Iterations.", minimum=1)
    share: float = option(0.5, "A share.", minimum=0, maximum=1)
    method: str = option("vb", "A method.", choices=("map", "vb"))
    skip: bool = option(False, "A switch.")
    transform_dir: Path | None = option(None, "A directory.")


def test_values_take_the_declared_types():
    options = Sample(num_iters=np.int64(3), share=1, transform_dir="exp/tri3")
    assert (type(options.num_iters), type(options.share)) == (int, float)
    assert options.transform_dir == Path("exp/tri3")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"num_iters": 0}, "--num-iters must be at least 1, not 0"),
        ({"num_iters": 1.5}, "a whole number"),
        ({"num_iters": True}, "a whole number"),
        ({"num_iters": None}, "a whole number"),
        ({"share": 1.1}, "at most 1"),
        ({"share": float("nan")}, "a number"),
        ({"method": "ml"}, "one of map, vb, not 'ml'"),
        ({"skip": "false"}, "true or false"),
    ],
)
def test_a_bad_value_is_refused_by_its_flags_name(values, message):
    with pytest.raises(InputError, match=message):
        Sample(**values)
