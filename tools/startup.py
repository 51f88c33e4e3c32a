#!/usr/bin/env python3
"""Time the program's start, and start twenty filters together on a cold Numba cache.

Usage: tools/startup.py <work-dir> [--cold]

It uses one utterance of the synthetic toy, so that nearly all of a filter's time is its start.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from tools.workspace import PROGRAM, ROOT, Workspace, table

REPEATS, CROWD = 3, 20


def prepare(space: Workspace) -> None:
    for system in ("tri2", "tri3"):
        space.train_prior(system, f"{system}_start", "--rank=2", "--shrinkage=0.5", "--num-iters=1")
        first_pass = "decode_test.si" if system == "tri3" else "decode_test"
        utt, lattice = next(io.read_archive(f"exp/{system}/{first_pass}/lat.1.gz", io.LATTICE))
        with io.TableWriter(f"ark:{system}.lat", io.LATTICE) as writer:
            writer.write(utt, lattice)
    with io.TableWriter("ark:one.feats", io.MATRIX) as writer:
        pipeline = io.FeaturePipeline.from_dir("exp/tri2")
        writer.write(utt, DataDir("data/test").features(utt, pipeline))


def filter_on(name: str, system: str, *flags: str, output: str = "/dev/null") -> tuple[str, ...]:
    files = f"exp/{system}_start", "ark:one.feats", f"ark:{system}.lat", f"ark:{output}"
    return (*PROGRAM, name, *flags, *files)


def warm(space: Workspace) -> str:
    commands = {
        "Importing numpy and numba": (sys.executable, "-c", "import numpy, numba"),
        "`--help`": (*PROGRAM, "--help"),
        "`rescore --help`": (*PROGRAM, "rescore", "--help"),
        "`rescore-lattice`, MLLR": filter_on("rescore-lattice", "tri2"),
        "`rescore-lattice`, SAT": filter_on("rescore-lattice", "tri3"),
        "`est-transform`, SAT": filter_on("est-transform", "tri3"),
    }
    times = {}
    for label, command in commands.items():
        space.time(*command)  # Fills the caches.
        times[label] = statistics.median(space.time(*command).cpu for _ in range(REPEATS))
    floor = next(iter(times.values()))
    rows = [(label, f"{cpu:.2f}", f"{cpu / floor:.2f}") for label, cpu in times.items()]
    return table(("Command", "CPU seconds", "Against the imports"), rows)


def cold() -> str:
    def cpu() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    rows = []
    for count in (1, CROWD):
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(ROOT)}
            outputs, before = [Path(cache, f"out.{job}") for job in range(count)], cpu()
            flags = "--method=none", "--supervision=lattice"
            jobs = [
                subprocess.Popen(
                    filter_on("rescore-lattice", "tri2", *flags, output=str(path)), env=environment
                )
                for path in outputs
            ]
            if any([job.wait() for job in jobs]):  # noqa: C419 (wait for them all)
                sys.exit("A job failed.")
            distinct = len({path.read_bytes() for path in outputs})
            rows.append((count, distinct, f"{(cpu() - before) / count:.1f}"))
    return table(("Jobs on a cold cache", "Distinct outputs", "CPU seconds a job"), rows)


def main(words: list[str]) -> None:
    if not words or words[1:] not in ([], ["--cold"]) or words[0].startswith("-"):
        sys.exit(__doc__)
    space = Workspace(ROOT / "egs" / "toy" / "s5", Path(words[0]))
    os.chdir(space.path)
    prepare(space)
    print(cold() if words[1:] else warm(space), end="")


if __name__ == "__main__":
    main(sys.argv[1:])
