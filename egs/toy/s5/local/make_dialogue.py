#!/usr/bin/env python3
"""Synthesize one recording in which two voices take turns, as `kaldi-bayes transcribe` takes it.

The voices are new to the toy's models. Beside it goes a table of each turn's start, end, voice and
words. Needs espeak-ng, sox and the package soundfile.
Usage: make_dialogue.py <recording.flac>
"""

import random
import sys
from pathlib import Path

import numpy as np
import soundfile
from synthesize import LEXICON, RATE, draw_speaker, speak

TURNS, PAUSE, RATIO = 8, 0.5, 8  # The pause is in seconds, and the ratio to the noise in dB.


def main(path: Path) -> None:
    rng, parts, rows = random.Random(3), [], []
    voices = [(name, *draw_speaker(rng)[:2]) for name in ("first", "second")]
    for turn in range(TURNS):
        name, options, effects = voices[turn % 2]
        words = rng.choices(sorted(LEXICON), k=rng.randint(10, 14))
        audio, start = speak(words, options, effects), sum(map(len, parts)) / RATE
        parts += [1000 * audio / audio.std(), np.zeros(int(PAUSE * RATE))]
        rows.append(f"{start:.2f}\t{start + len(audio) / RATE:.2f}\t{name}\t{' '.join(words)}\n")
    audio = np.concatenate(parts)
    audio += np.random.default_rng(3).normal(0, 1000 * 10 ** (-RATIO / 20), audio.size)
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, audio.astype(np.int16), RATE)
    path.with_suffix(".tsv").write_text("".join(rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
