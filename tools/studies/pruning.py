"""What the shortcuts cost in errors, for the command that `nbest_cost.py` times."""

from workspace import Workspace, table

from studies import on_list

PATHS = {
    "Default: float32, `--tolerance=0.01`, `--band=10`": (),
    "The same with `--band=40`": ("--band=40",),
    "Untuned: float64 posterior, `--tolerance=0`, `--band=40`": ("--tolerance=0", "--band=40"),
}


def run(workspace: Workspace) -> str:
    system = workspace.train_prior("si", "si_rows", "--rank=0")
    rows = [
        [name, *workspace.wers(system, *on_list("--depth=150", *flags))]
        for name, flags in PATHS.items()
    ]
    return table(["Path", *workspace.sets], rows)
