#!/usr/bin/env python3
"""Time `decode` or `rescore` of a SAT system's `dev`, beside the same command at another commit.

Each is the whole command in one job, with start-up and without scoring. `decode` has the model
alone and a beam of 11, and `rescore` has trained priors. Run it alone. It needs Kaldi's programs on
PATH, and its repository in KALDI_ROOT. Error rates are after the large LM if there is a G.carpa.
"""

import argparse
import os
import shutil
import statistics
import subprocess
from pathlib import Path

from workspace import PROGRAM, ROOT, Run, Workspace, table

FMLLR = "steps/decode_fmllr.sh"


def checkout(commit: str, work: Path) -> Path:
    """Return a directory that holds the package as it was at `commit`."""
    (path := work.resolve() / f"at_{commit}").mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "kaldi_bayes"])
    subprocess.run(["tar", "-x", "-C", path], input=archive, check=True)
    return path


def run(workspace: Workspace, program: list[str], inputs: list[str], out: str) -> Run:
    for suffix in ("", ".si", "_large"):
        shutil.rmtree(out + suffix, ignore_errors=True)
    return workspace.time(*program, "--nj", 1, "--skip-scoring", "true", *inputs, out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", type=Path, help="has data/ and exp/; it is only read")
    parser.add_argument("work", type=Path, help="receives the runs")
    parser.add_argument("system", help="such as tri3b")
    parser.add_argument("--command", choices=("decode", "rescore"), default="decode")
    parser.add_argument("--data", default="dev")
    parser.add_argument("--against", default="467770f", help="the commit; by default a release")
    parser.add_argument("--kaldi", action="store_true", help=f"time {FMLLR} too")
    parser.add_argument("--rounds", type=int, default=3, help="of which the median is given")
    args = parser.parse_args()
    workspace, folder = Workspace(args.experiment, args.work), f"exp/{args.system}"
    os.chdir(workspace.path)
    workspace.link_kaldi_scripts()
    if args.command == "decode":
        flags, model = ["--beam", "11"], workspace.model_alone(args.system)
    else:
        flags, model = [], workspace.train_prior(args.system, f"{args.system}_bayes")

    def inputs(data: str) -> list[str]:
        first_pass = [f"{folder}/decode_{args.data}.si"] * (args.command == "rescore")
        return [workspace.graph(args.system), f"data/{data}", *first_pass]

    versions = {f"At {args.against}": checkout(args.against, workspace.path), "Now": ROOT}
    programs = {
        name: ["env", f"PYTHONPATH={path}", *PROGRAM, args.command, *flags]
        for name, path in versions.items()
    }
    few = workspace.subset(args.data, "first", lambda utts: utts[:3])
    for program in programs.values():  # This compiles their kernels.
        run(workspace, program, inputs(few), f"exp/{model}/warm_up")
    programs |= {f"`{FMLLR}`": [FMLLR, *flags]} if args.kaldi else {}
    outs = {name: f"exp/{model}/bench{number}" for number, name in enumerate(programs)}
    rounds = [  # They take turns, so that drift hits all alike.
        [run(workspace, programs[name], inputs(args.data), out) for name, out in outs.items()]
        for _ in range(args.rounds)
    ]
    costs = [
        (statistics.median(each.cpu for each in own), max(each.megabytes for each in own))
        for own in zip(*rounds, strict=True)
    ]
    rows = [
        (
            name,
            workspace.wers_of(out, args.data)[-1],
            f"{cpu:.0f}",
            f"{costs[1][0] / cpu:.2f}",
            f"{size:.0f}",
        )
        for (name, out), (cpu, size) in zip(outs.items(), costs, strict=True)
    ]
    print(
        table(("Command", "WER", "CPU s", "Now, as a share of that", "Largest process, MB"), rows)
    )


if __name__ == "__main__":
    main()
