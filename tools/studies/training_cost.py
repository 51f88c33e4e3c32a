"""The time of an iteration and the memory of a job, for each training stage. Run it alone."""

from workspace import Workspace, table

from studies.adaptive_training import DATA, LATTICES

# Each stage's command, its source, and the passes in one of its iterations.
STAGES = {
    "`train-sat`": ("train-sat", "cost_prior", 2),
    "`train-mpe`": ("train-mpe", "cost_prior", 1),
    "`train-mpe` after `train-sat`": ("train-mpe", "cost_0", 1),
    "`train-dmt`": ("train-dmt", "cost_prior", 1),
}


def run(workspace: Workspace) -> str:
    prior = workspace.once(
        "exp/cost_prior", "train-prior", "--nj=2", *DATA, "exp/si", "exp/cost_prior"
    )
    rows = [["`train-prior`, all of it", f"{prior.wall:.0f}", "1", f"{prior.megabytes:.0f}"]]
    for number, (name, (command, source, passes)) in enumerate(STAGES.items()):
        inputs, out = (
            [f"exp/{source}", *[LATTICES] * (command != "train-sat")],
            f"exp/cost_{number}",
        )
        result = workspace.once(out, command, "--nj=2", "--num-iters=2", *DATA, *inputs, out)
        ends = sorted(log.stat().st_mtime for log in (workspace.path / out).glob("log/update.*"))
        seconds = ends[-1] - ends[-1 - passes]
        rows.append(
            [name, f"{seconds:.0f}", f"{seconds / prior.wall:.1f}", f"{result.megabytes:.0f}"]
        )
    return table(["Stage", "Seconds an iteration", "Over `train-prior`", "Peak MB"], rows)
