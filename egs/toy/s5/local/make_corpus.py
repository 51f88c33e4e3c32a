#!/usr/bin/env python3
"""Synthesize a few recordings with typed transcripts, as `kaldi-bayes align-corpus` takes them.

The voices are new to the toy's models. Needs espeak-ng, sox and the package soundfile.
Usage: make_corpus.py <corpus-dir> <dictionary>
"""

import random
import sys
from pathlib import Path

import numpy as np
import soundfile
from synthesize import LEXICON, RATE, draw_speaker, speak

# What is said, and what was typed. The last two transcripts are wrong on purpose.
RECORDINGS = {
    "first/code": ("K SEVEN B NINE Q THREE", "K, seven; B, nine; \u201cQ\u201d three."),
    "first/number": ("FIVE FIVE ZERO ONE SIX FOUR TWO", "Five-five-zero, one six four two!"),
    "second/plate": ("R X EIGHT FOUR J M ZERO", "R. X. eight four J. M. zero"),
    "second/unknown": ("SIX ONE HELLO NINE TWO L", "Six, one, hello, nine, two, L."),
    "second/imperfect": (
        "THREE F SEVEN ZERO Y Q H NINE ONE FOUR S TWO",
        "Three F seven zero. Four, S, two. Eight six five seven.",
    ),
}


def main(corpus: Path, dictionary: Path) -> None:
    rng, noise = random.Random(2), np.random.default_rng(2)
    voices = {name: draw_speaker(rng) for name in ("first", "second")}
    for name, (said, typed) in RECORDINGS.items():
        options, effects, snr = voices[Path(name).parent.name]
        audio = speak(said.split(), options, effects)
        audio += noise.normal(0, audio.std() * 10 ** (-snr / 20), audio.size)
        (corpus / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(corpus / f"{name}.flac", audio.astype(np.int16), RATE)
        (corpus / f"{name}.lab").write_text(typed + "\n", "utf-8")
    dictionary.write_text("".join(f"{word.lower()}\t{said}\n" for word, said in LEXICON.items()))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
