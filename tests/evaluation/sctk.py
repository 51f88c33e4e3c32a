"""NIST's scoring programs, from Debian's `sctk` or from a build on PATH."""

import re
import shutil
import subprocess

import pytest


def sctk(program, *arguments, stdin=None):
    command = [program] if shutil.which(program) else ["sctk", program]
    if not shutil.which(command[0]):
        pytest.skip(f"needs NIST's {program} (Debian's sctk)")
    done = subprocess.run(
        [*command, *map(str, arguments)], input=stdin, capture_output=True, text=True, check=True
    )
    return done.stdout


def sc_stats(folder, references, first, second):
    """Return the segments, mean, deviation, Z and verdict of the matched-pairs test."""
    for name, transcripts in (("ref", references), ("first", first), ("second", second)):
        lines = (f"{' '.join(transcripts[key])} (s_{i})\n" for i, key in enumerate(references))
        (folder / name).write_text("".join(lines))
    options = ["-r", folder / "ref", "trn", "-i", "spu_id", "-s", "-f", 0, "-o", "sgml", "stdout"]
    aligned = [sctk("sclite", *options, "-h", folder / name, "trn") for name in ("first", "second")]
    text = sctk("sc_stats", "-p", "-t", "mapsswe", "-v", "-n", "-", stdin="".join(aligned))
    names = ("# segs", "mean", "std dev", "Z Stat", "Stat Diff")
    *numbers, verdict = (re.search(rf"\({name}: *(\S+?)\)", text)[1] for name in names)
    return *map(float, numbers), verdict == "Yes"
