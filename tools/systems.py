"""Run the commands and the classes on one system, or compare two systems' results.

Usage: python -m tools.systems run <experiment-dir> <out-dir>
       python -m tools.systems compare <out-dir> <other-out-dir>

`tools/wine.sh` calls it. On Windows, `align-corpus` and `decode` are stopped with Ctrl-C and run
again, so the comparison also shows that a resumed run gives the results of a whole one.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import soundfile
from praatio import textgrid

import kaldi_bayes as kb
from kaldi_bayes.cli.commands import COMMANDS
from tests.ctrl_c import WINDOWS, interrupt

TOY = Path(__file__).absolute().parents[1] / "egs" / "toy" / "s5"
PROGRAM = sys.executable, "-m", "kaldi_bayes"
TOLERANCE = 0.001  # seconds
NAME = "naïve 语音"  # No code page of Windows has all of it.
GRAPH, DECODED = "exp/tri3/graph", "exp/tri3/decoded"

# Each is a pattern of files that must be the same, byte for byte, or must have the same times.
SAME_BYTES = "help/*", "transcribed/*.txt", f"{DECODED}/scoring_kaldi/penalty_0.0/*.txt", "*.words"
SAME_TIMES = "aligned/*/*.TextGrid", f"{NAME} aligned/*/*.TextGrid", "transcribed/*.TextGrid"


def check(condition: object, fault: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {fault}")


def stage(name: str, *words: str | Path, stop_at: str = "") -> None:
    """Run a stage as two jobs. On Windows, stop it first when a file matches `stop_at`."""
    command, start = [*PROGRAM, name, "--nj=2", *words], time.monotonic()
    if stops := stop_at and WINDOWS:
        done = interrupt(command, once=stop_at)
        is_clean = done.stderr.endswith("Stopped before the end.\n") and done.returncode == 130
        check(is_clean, f"after Ctrl-C, the status was {done.returncode}:\n{done.stderr}")
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    check(done.returncode == 0 and "Traceback" not in done.stderr, done.stderr)
    check(not stops or "from an earlier run" in done.stderr, f"nothing was kept:\n{done.stderr}")
    left = [*Path(words[-1]).glob(".*"), *Path(words[-1]).rglob("*.tmp")]
    check(not left, f"{name} left {left!a}")
    print(f"{name}{', stopped and resumed' * bool(stops)}: {time.monotonic() - start:.0f} s")


def use_classes() -> None:
    decoder, features = kb.Decoder("exp/tri3", GRAPH), kb.read_features("data/test", "exp/tri3")
    speech = {utt: features[utt] for utt in features if features.utt2spk[utt] == "te00"}
    speaker = decoder.new_speaker()
    lattices = decoder.decode(speech, speaker=speaker)
    speaker.save(f"{NAME}.state")
    speaker.load(f"{NAME}.state")
    kb.write_lattices(f"{NAME}.gz", lattices.items())
    rescorer, lines = kb.Rescorer("exp/tri3"), []
    for utt, lattice in kb.read_lattices(f"{NAME}.gz"):
        lines.append(f"{utt} {rescorer.rescore_lattice(speech[utt], lattice).best_words()}")
    words = decoder.transcribe(*soundfile.read("recordings/dialogue.flac"))
    text = Path("corpus/first/code.lab").read_text("utf-8")
    aligner = kb.Aligner("exp/tri3", "corpus.dict")
    words += aligner.align_audio(*soundfile.read("corpus/first/code.flac"), text).words
    lines += [f"{word.label} {word.start:.3f} {word.end:.3f}" for word in words]
    Path("classes.words").write_bytes("\n".join(lines).encode())
    print(f"Decoder, Rescorer and Aligner: {len(lattices)} lattices and {len(words)} timed words")


def run(experiment: Path, out: Path) -> None:
    shutil.copytree(TOY, out, ignore=shutil.ignore_patterns("*_bayes"))
    os.chdir(out)
    Path("help").mkdir()
    for words in ([], *([name] for name in COMMANDS)):
        text = subprocess.check_output([*PROGRAM, *words, "--help"], encoding="utf-8")
        Path("help", "".join(words) or "program").write_bytes(text.encode())

    inputs = (experiment / each for each in ("corpus", "mfa/libri.dict", "mfa/libri.zip"))
    stage("align-corpus", *inputs, "aligned", stop_at="aligned/log/.parts/*.json")
    shutil.copytree("corpus/first", f"{NAME}/{NAME}")
    shutil.copytree("corpus/second", f"{NAME}/second")
    formats = "--output-format=ctm,csv,json,srt,kaldi"
    stage("align-corpus", formats, NAME, "corpus.dict", "exp/tri3", f"{NAME} aligned")
    stage("transcribe", f"{NAME} aligned/data", GRAPH, "from data")
    shutil.copy("recordings/dialogue.flac", f"recordings/{NAME}.flac")
    stage("transcribe", "--output-format=textgrid", "recordings", GRAPH, "transcribed")
    second_pass = f"{DECODED}/log/decode.1.log"
    stage("decode", "--save-states", GRAPH, "data/test", DECODED, stop_at=second_pass)
    use_classes()


def pairs(pattern: str, first: Path, second: Path) -> list[tuple[Path, Path]]:
    names, others = ({p.relative_to(each) for p in each.glob(pattern)} for each in (first, second))
    check(names and names == others, f"{pattern} matches nothing, or other files in each")
    return [(first / name, second / name) for name in sorted(names)]


def marks(path: Path) -> tuple[list[str], list[float]]:
    """Return the labels and the times of a TextGrid's intervals and points."""
    tiers = textgrid.openTextgrid(str(path), True).tiers
    entries = [each for tier in tiers for each in tier.entries]
    return [each.label for each in entries], [at for each in entries for at in each[:-1]]


def compare(first: Path, second: Path) -> None:
    for pattern in SAME_BYTES:
        for ours, theirs in (files := pairs(pattern, first, second)):
            check(ours.read_bytes() == theirs.read_bytes(), f"{ours} and {theirs} differ")
        print(f"{pattern}: {len(files)} files are the same")
    for pattern in SAME_TIMES:
        gaps = []
        for paths in (files := pairs(pattern, first, second)):
            (labels, ours), (others, theirs) = map(marks, paths)
            check(labels == others, f"the labels of {paths} differ")
            gaps += [abs(a - b) for a, b in zip(ours, theirs, strict=True)]
        print(f"{pattern}: {len(files)} files, with times within {1000 * max(gaps):.3f} ms")
        check(max(gaps) <= TOLERANCE, f"the times differ by more than {TOLERANCE} s")


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] not in ("run", "compare"):
        sys.exit(__doc__)
    sys.stdout.reconfigure(encoding="utf-8", line_buffering=True)
    {"run": run, "compare": compare}[sys.argv[1]](*(Path(each).absolute() for each in sys.argv[2:]))
