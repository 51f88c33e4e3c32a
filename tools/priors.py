#!/usr/bin/env python3
"""Measure `decode` with the model alone, with and without refinement, and with a trained prior.

It needs Kaldi's programs on PATH, and its repository in KALDI_ROOT. Finished runs are kept in the
work directory. Error rates are after the large LM if data/lang has a G.carpa.
"""

import argparse
import os
from pathlib import Path

from workspace import Workspace, table

RUNS = ("alone", "--refine-prior=false"), ("alone",), ("bayes",)
PLAIN = "--environment=false", "--find-voices=false"  # So that only the prior adapts.
HEADER = "Data", "Derived", "Refined", "Trained", "CPU s, refined", "CPU s, trained", "Ratio"


def row(workspace: Workspace, system: str, data: str) -> list[str]:
    """Return the three error rates, and the CPU time of the last two."""
    wers, times = [], []
    for kind, *flags in RUNS:
        out = workspace.decode_dir(f"{system}_{kind}", data, *flags)
        words = "--nj=1", "--beam=11", "--skip-scoring", *PLAIN, *flags, f"exp/{system}/graph"
        times.append(workspace.once(out, "decode", *words, f"data/{data}", out).cpu)
        wers.append(f"{workspace.wers_of(out, data)[-1]:.2f}")
    return [data, *wers, f"{times[1]:.0f}", f"{times[2]:.0f}", f"{times[1] / times[2]:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="has data/ and exp/; it is only read")
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("system", help="such as tri3b")
    parser.add_argument("data", nargs="+", help="the sets to decode, such as dev")
    args = parser.parse_args()
    workspace = Workspace(args.experiment, args.work)
    os.chdir(workspace.path)
    workspace.link_kaldi_scripts()
    workspace.prepare_system(args.system)
    workspace.model_alone(args.system)
    print(table(HEADER, [row(workspace, args.system, data) for data in args.data]))


if __name__ == "__main__":
    main()
