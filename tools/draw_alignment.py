#!/usr/bin/env python3
"""Draw the manual's picture of `align-corpus`: one of the toy's synthetic recordings, aligned."""

import sys

from workspace import ROOT

sys.path.insert(0, str(ROOT))

import matplotlib.pyplot as plt
import soundfile

import kaldi_bayes as kb

TOY = ROOT / "egs/toy/s5"
SHOWN = "imperfect"
INK, FAINT, BLUE, ORANGE = "#1f2328", "#6e7781", "#0969da", "#bc4c00"


def draw_tier(axes, segments, gaps, with_scores: bool) -> None:
    for each in segments:
        middle = (each.start + each.end) / 2
        axes.vlines([each.start, each.end], 0, 1, INK, linewidth=0.7)
        size = 10 if with_scores else 6
        axes.text(middle, 0.62, each.label, ha="center", va="center", size=size, color=INK)
        if with_scores:
            axes.text(middle, 0.3, f"{each.score:.2f}", ha="center", va="center", color=FAINT)
            for low, high in (each.start_interval, each.end_interval):
                axes.fill_between([low, high], 0, 0.12, color=BLUE, linewidth=0)
    for gap in gaps:
        label = gap.label if with_scores else "spn"
        axes.axvspan(gap.start, gap.end, color=ORANGE, alpha=0.1, linewidth=0)
        axes.text((gap.start + gap.end) / 2, 0.5, label, ha="center", va="center", color=ORANGE)


def main() -> None:
    paths = sorted(TOY.glob("corpus/second/*.flac"))
    audio = {path.stem: soundfile.read(path)[0] for path in paths}
    texts = {path.stem: path.with_suffix(".lab").read_text("utf-8") for path in paths}
    rate = soundfile.info(paths[0]).samplerate
    aligner = kb.Aligner(TOY / "exp/tri3", TOY / "corpus.dict")
    result = aligner.align_recordings(audio, rate, texts)[SHOWN]

    figure, rows = plt.subplots(
        4, figsize=(12.5, 4.6), sharex=True, height_ratios=(3, 1.2, 0.8, 0.7), layout="constrained"
    )
    spectrum, words, phones, unspoken = rows
    spectrum.specgram(
        audio[SHOWN], NFFT=128, Fs=rate, noverlap=112, cmap="Greys", vmin=-80, vmax=-45
    )
    spectrum.set_title(f"Synthetic speech, with the transcript: {texts[SHOWN].strip()}", loc="left")
    spectrum.set_ylabel("Hz")
    draw_tier(words, result.words, result.untranscribed, True)
    draw_tier(phones, [p for p in result.phones if p.word is not None], result.untranscribed, False)
    due, phrase = result.unspoken[0].start, " ".join(each.label for each in result.unspoken)
    unspoken.axvline(due, color=ORANGE)
    unspoken.text(due - 0.03, 0.5, phrase, ha="right", va="center", color=ORANGE)
    for axes, name in zip(rows[1:], ("words", "phones", "unspoken"), strict=True):
        axes.set(ylim=(0, 1), yticks=[])
        axes.set_ylabel(name, rotation=0, ha="right", va="center")
    unspoken.set(xlabel="Seconds", xlim=(0, len(audio[SHOWN]) / rate))
    figure.savefig(ROOT / "docs/images/align-corpus.png", dpi=100)


if __name__ == "__main__":
    main()
