#!/usr/bin/env python3
"""Time the default `rescore` of a SAT system beside the same command at an earlier commit.

Each is the whole command on `dev` in one job, with start-up and scoring. Run it alone, in a
work directory of its own: `rescore` also scores any other decodes that it finds.
"""

import argparse
import shutil
import statistics
import subprocess
from pathlib import Path

from workspace import PROGRAM, ROOT, Workspace, table


def checkout(commit: str, work: Path) -> Path:
    """Return a directory that holds the package as it was at `commit`."""
    (path := work.resolve() / f"at_{commit}").mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "kaldi_bayes"])
    subprocess.run(["tar", "-x", "-C", path], input=archive, check=True)
    return path


def compare(workspace: Workspace, system: str, versions: list[Path], rounds: int) -> list[float]:
    """Return each version's median CPU seconds. They take turns, so that drift hits all alike."""
    priors, first_pass = (
        workspace.train_prior(system, f"{system}_bayes"),
        f"exp/{system}/decode_dev.si",
    )

    def cpu(version: Path, data: str) -> float:
        shutil.rmtree(workspace.path / (out := f"exp/{priors}/bench"), ignore_errors=True)
        words = "rescore", "--nj=1", "data/lang", f"data/{data}", first_pass, out
        return workspace.time("env", f"PYTHONPATH={version}", *PROGRAM, *words).cpu

    few = workspace.subset("dev", "first", lambda utts: utts[:5])
    for version in versions:
        cpu(version, few)  # This compiles its kernels.
    times = [[cpu(version, "dev") for version in versions] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*times, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("systems", type=Path, nargs="+", help="each is <experiment>/exp/<system>")
    parser.add_argument("--against", default="979b115", help="the commit; by default a release")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    versions, rows = [ROOT, checkout(args.against, args.work)], []
    for system in args.systems:
        experiment = system.absolute().parents[1]
        workspace = Workspace(experiment, args.work / experiment.name)
        now, then = compare(workspace, system.name, versions, args.rounds)
        rows.append((experiment.name, f"{now:.1f}", f"{then:.1f}", f"{now / then:.2f}"))
    print(table(("Experiment", "CPU s", f"At {args.against}", "Ratio"), rows))


if __name__ == "__main__":
    main()
