#!/usr/bin/env python3
"""Copy some recordings, and add synthetic white noise that is as loud as each of them.

Usage: add_noise.py <new-dir> <wav> ...
"""

import sys
from pathlib import Path

import numpy as np
import soundfile


def main(out: Path, *paths: Path) -> None:
    random = np.random.default_rng(2)
    out.mkdir(parents=True, exist_ok=True)
    for path in paths:
        speech, rate = soundfile.read(path)
        noisy = speech + random.normal(0, speech.std(), len(speech))
        soundfile.write(out / path.name, noisy.clip(-1, 1), rate)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
