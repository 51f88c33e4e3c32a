"""The weights at which lattices are scored."""

import math
from dataclasses import dataclass

from kaldi_bayes.errors import InputError
from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class ScoringOptions(Options):
    """LM weights and insertion penalties, under the names that Kaldi's `score.sh` gives them."""

    min_lmwt: int = option(7, "The lowest language-model weight that is tried.", minimum=1)
    max_lmwt: int = option(20, "The highest language-model weight that is tried.", minimum=1)
    word_ins_penalty: str = option(
        "0.0,0.5,1.0", "The word insertion penalties that are tried, with commas between them."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_lmwt > self.max_lmwt:
            raise InputError(f"--min-lmwt={self.min_lmwt} is above --max-lmwt={self.max_lmwt}")
        try:
            usable = all(math.isfinite(float(penalty)) for _, penalty in self.grid)
        except ValueError:
            usable = False
        if not usable:
            raise InputError(
                f"--word-ins-penalty must be numbers between commas, not {self.word_ins_penalty!r}"
            )

    @property
    def grid(self) -> list[tuple[int, str]]:
        """Every (LM weight, penalty), in Kaldi's order. Penalties are spelt as in file names."""
        penalties = dict.fromkeys(text.strip() for text in self.word_ins_penalty.split(","))
        weights = range(self.min_lmwt, self.max_lmwt + 1)
        return [(weight, penalty) for penalty in penalties for weight in weights]


@dataclass(frozen=True)
class WeightOptions(Options):
    """One LM weight and insertion penalty."""

    lmwt: float | None = option(
        None,
        "The language-model weight. If unset, it is the one that gives the fewest errors.",
        minimum=0.01,
        maximum=1000,
    )
    word_ins_penalty: float | None = option(
        None,
        "The word insertion penalty. If unset, it is the one that gives the fewest errors.",
        minimum=-1000,
        maximum=1000,
    )
