"""Find the real time from one frame to the next, which a data directory may misstate or not say.

`frame_shift` has the shift that was asked for, but Kaldi rounds that down to whole samples. And
scripts that cut or combine directories lose the file.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_bayes.alignment.timing import Clock
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.model_dir import find_mfcc_conf
from kaldi_bayes.io.audio_features import Framing
from kaldi_bayes.io.features import read_step
from kaldi_bayes.io.text import read_lines, to_str

log = logging.getLogger(__name__)

Lengths = Sequence[tuple[int, float]]  # Some utterances' frames and seconds.

_RATES = 16000, 22050, 11025, 44100
_SHIFTS = np.arange(1, 201) / 2  # milliseconds
_ROUNDING = 0.011  # Seconds, since segments are often given in hundredths.


def seconds_in(text: str, place: object) -> float:
    """Return a time that a file gives, or raise InputError."""
    with suppress(ValueError):
        if math.isfinite(seconds := float(text)) and seconds >= 0:
            return seconds
    raise InputError(f"{place}: expected a time in seconds, not {text!r}")


def read_framing(path: Path) -> Framing:
    """Read the options of any of Kaldi's feature programs that say where the frames lie."""
    return read_step(path, Framing(), idle=None)


def find_frame_times(
    data: DataDir, model_dir: Path | None, given: float | None, lengths: Lengths
) -> Clock:
    """Return the shift that is `given`, or else the first stated one that the `lengths` bear out.

    If they bear out none, it is worked out from them. Any disagreement draws a warning.
    """
    confs = data.existing("conf/mfcc.conf", "conf/plp.conf", "conf/fbank.conf")[:1]
    own = bool(confs)
    if not own and model_dir is not None:
        confs = list(filter(None, [find_mfcc_conf(model_dir)]))
    framing, claims = Framing(), []
    for path in confs:
        try:
            framing = read_framing(path)
            claims.append((framing.step, f"{path} gives"))
        except InputError as error:
            log.warning("The frame shift is not taken from %s", error)
    if given is None and (path := data / "frame_shift").exists():
        stated = seconds_in(" ".join(to_str(line) for _, line in read_lines(path)), path)
        # The model's options count for more only if they are the same shift, before rounding.
        later = own or math.isclose(stated, framing.frame_shift / 1000)
        claims.insert(len(claims) * later, (stated or framing.step, f"{path} gives"))
    claims = [(given, "--frame-shift is")] if given else claims
    claims = claims or [(framing.step, "the usual one is")]

    def fits(step: float) -> bool:
        return not lengths or _misfit(lengths, step, framing) <= _ROUNDING

    step, source = next((claim for claim in claims if fits(claim[0])), (0.0, ""))
    if not step:
        step, source = _from_lengths(lengths, framing), f"the durations in {data} give"
    if given and step != given:
        log.warning(
            "The frame shift is %g s, as --frame-shift says, but %s %.6g s.", given, source, step
        )
        step = given
    elif others := [(s, where) for s, where in claims if not math.isclose(s, step, rel_tol=1e-5)]:
        log.warning(
            "The frame shift is taken to be %.6g s, which %s, though %s %.6g s. --frame-shift "
            "sets it.",
            *(step, source, others[0][1], others[0][0]),
        )
    return Clock.of(framing, step)


def _misfit(lengths: Lengths, step: float, framing: Framing) -> float:
    """Return by how many seconds the median utterance is too long or short for its frames."""
    frames, seconds = np.array(lengths).T
    rest = seconds - frames * step  # With --snip-edges it is up to a window, and without it near 0.
    window = framing.window / framing.sample_frequency
    return float(np.median(np.maximum(np.maximum(-step / 2 - rest, rest - max(window, step)), 0)))


def _from_lengths(lengths: Lengths, framing: Framing) -> float:
    """Return a shift that Kaldi can give, if one fits. Otherwise return the plain estimate."""
    frames, seconds = np.array(lengths).T
    estimate = float(np.median(np.maximum(seconds - 2 * framing.lag, seconds / 2) / frames))
    fitting = (s for s in _possible(estimate, framing) if _misfit(lengths, s, framing) <= _ROUNDING)
    return next(fitting, estimate)


def _possible(estimate: float, framing: Framing) -> Iterator[float]:
    shift = float(_SHIFTS[np.abs(_SHIFTS / 1000 - estimate).argmin()])
    for rate in (framing.sample_frequency, *_RATES):
        yield replace(framing, sample_frequency=rate, frame_shift=shift).step
