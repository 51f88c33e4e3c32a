"""A command's options as a function's keywords, which `help()` and a type checker can see."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from kaldi_bayes.options import Flag, Options, build_options, flags_of
from kaldi_bayes.settings.adaptation import ListOptions, RescoreOptions
from kaldi_bayes.settings.alignment import AlignerOptions, TimingOptions
from kaldi_bayes.settings.decoding import DecodeOptions, SearchOptions, SurveyOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS
from kaldi_bayes.settings.online import ONLINE_OPTIONS
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.recordings import AudioOptions
from kaldi_bayes.settings.scoring import ReadingOptions
from kaldi_bayes.settings.speakers import IncrementalOptions, SpeakerModelOptions
from kaldi_bayes.settings.stages import TrainPriorOptions

F = TypeVar("F", bound=Callable[..., Any])


def _numerals(flag: Flag) -> list[int]:
    """Return the choices, such as the "3" of `strategy`, that may be given as numbers too."""
    return [int(each) for each in flag.choices or () if isinstance(each, str) and each.isdigit()]


def annotation(flag: Flag) -> str:
    """Return the type of an option's keyword, as source text."""
    text = "str | Path" if flag.kind is Path else flag.kind.__name__
    if flag.choices is not None:
        choices = ", ".join(map(repr, [*flag.choices, *_numerals(flag)])).replace("'", '"')
        text = f"Literal[{choices}]"
    return text + " | None" * flag.optional


@dataclass(frozen=True)
class Keywords:
    """The options that a function takes. `name` is that of their TypedDict, in `keywords.py`."""

    name: str
    kinds: tuple[type[Options], ...]

    @property
    def flags(self) -> list[Flag]:
        """All the options."""
        return [flag for kind in self.kinds for flag in flags_of(kind)]

    def build(self, given: Mapping[str, object], **fixed: object) -> list[Options]:
        """Do as `build_options` does."""
        numerals = {flag.name for flag in self.flags if _numerals(flag)}
        spelt = {name: str(value) if name in numerals else value for name, value in given.items()}
        return build_options(self.kinds, spelt, **fixed)

    def shown(self, function: F) -> F:
        """Add the keywords to the signature and the docstring of a function with `**options`."""
        signature, flags = inspect.signature(function), self.flags
        *named, rest = signature.parameters.values()
        for flag in flags:
            named.append(inspect.Parameter(flag.name, rest.KEYWORD_ONLY, default=flag.default))
        parameters = [*named, rest.replace(annotation=rest.empty)]
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        entries = (
            textwrap.fill(
                f"{flag.name} ({annotation(flag)}): {flag.help}",
                width=88,
                initial_indent=" " * 4,
                subsequent_indent=" " * 8,
            )
            for flag in flags
        )
        summary = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = "\n".join([summary, "", "Keywords:", *entries])
        return function


RESCORE = Keywords("RescoreKeywords", (RescoreOptions, *METHOD_OPTIONS))
INCREMENTAL = Keywords(
    "IncrementalKeywords", (ListOptions, *METHOD_OPTIONS, IncrementalOptions, SpeakerModelOptions)
)
ONLINE = Keywords("OnlineKeywords", ONLINE_OPTIONS)
DECODER = Keywords(
    "DecoderKeywords",
    (
        SearchOptions,
        SurveyOptions,
        DecodeOptions,
        SpeakerModelOptions,
        ReadingOptions,
        AudioOptions,
    ),
)
ALIGNER = Keywords("AlignerKeywords", (TimingOptions, AlignerOptions))
TRAIN_PRIOR = Keywords(
    "TrainPriorKeywords", (TransformOptions, PriorOptions, TrainPriorOptions, JobOptions)
)
