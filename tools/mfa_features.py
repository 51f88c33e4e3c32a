#!/usr/bin/env python3
"""Compare our features for some MFA models with those of MFA's own library, kalpy.

Dither is turned off on both sides, since it is random. Each model is also tried with pitch.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

from workspace import ROOT, table

sys.path.insert(0, str(ROOT))

import numpy as np

from kaldi_bayes.experiment.audio_model import open_model
from kaldi_bayes.io.audio import AudioFile
from kaldi_bayes.recognition.audio import AudioFeatures, Clip

# Runs in MFA's environment: model directory, audio file, changes to the features, output.
THEIRS = """
import json, sys, numpy
from kalpy.data import Segment
from kalpy.models import AcousticModel
model, segment = AcousticModel(sys.argv[1]), Segment(sys.argv[2])
model.meta["features"]["dither"] = 0.0
plain = model.generate_features(segment).numpy()
model.meta["features"].update(json.loads(sys.argv[3]))
computer = model.pitch_computer
computer.process_opts.delta_pitch_noise_stddev = 0
numpy.savez(sys.argv[4], plain=plain, pitch=computer.compute_pitch(segment))
"""
PITCH = {"use_pitch": True, "use_voicing": True, "use_delta_pitch": True}


def theirs(mfa: Path, model: Path, audio: Path) -> tuple[np.ndarray, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(model) as archive:
        archive.extractall(folder)
        unpacked, result = next(Path(folder).rglob("final.mdl")).parent, f"{folder}/out.npz"
        words = "-I", "-c", THEIRS, unpacked, audio, json.dumps(PITCH), result
        subprocess.run([mfa / "bin/python", *words], check=True)
        with np.load(result) as arrays:
            return arrays["plain"], arrays["pitch"]


def ours(path: Path, audio: AudioFile) -> tuple[np.ndarray, np.ndarray]:
    samples = [block[:, 0] for block in audio.blocks((0, audio.duration))]
    with open_model(path) as model:
        extractor = replace(model.extractor, mfcc=replace(model.extractor.mfcc, dither=0.0))
        maker = AudioFeatures(extractor, model.system.pipeline)
        raw, _ = maker.raw({"a": Clip([], samples, audio.rate, 0, audio.duration)})
        given = model.meta.fields["features"]
        fields = {"features": (given if isinstance(given, dict) else {}) | PITCH}
        pitched = replace(model.meta, fields=model.meta.fields | fields).extractor
        return maker.normalised(raw)["a"], pitched.extract(samples)[0][:, -3:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mfa", type=Path, help="a conda environment that has MFA")
    parser.add_argument("audio", type=Path, help="one sentence, at 16 kHz")
    parser.add_argument("models", type=Path, nargs="+")
    args, rows = parser.parse_args(), []
    for model in args.models:
        pairs = zip(
            ours(model, AudioFile.at(args.audio)), theirs(args.mfa, model, args.audio), strict=True
        )
        rows.append([model.name, *(f"{(np.abs(a - b) / b.std(0)).max():.1e}" for a, b in pairs)])
    print("The largest difference, in standard deviations of that feature:\n")
    print(table(("Model", "Its features", "Pitch"), rows))


if __name__ == "__main__":
    main()
