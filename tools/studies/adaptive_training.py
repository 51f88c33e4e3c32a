"""Yu and Gales's Table I: each approximation, on ML and MPE models, with and without SAT."""

import numpy as np
from workspace import Workspace, table

from kaldi_bayes.experiment.system import System
from studies import on_list

VARIANTS = {"plain": ("--estimate=ml", "--tau=0"), "blocks": ("--block-size=4",)}
LIST = "--n=20"
DATA = "data/train", "data/lang"
LATTICES = "exp/si_denlats"


def train(workspace: Workspace, command: str, source: str, target: str, *flags: str) -> str:
    """Run a training stage from exp/<source> into exp/<target>, and return `target`."""
    inputs = f"exp/{source}", *[LATTICES] * (command != "train-sat")
    workspace.once(f"exp/{target}", command, *flags, *DATA, *inputs, f"exp/{target}")
    return target


def systems(workspace: Workspace, independent_rows: bool = False) -> dict[str, str]:
    """Train the four systems, with the default priors or the papers', and return their names."""
    tag, flags = ("_rows", ["--rank=0"]) if independent_rows else ("", [])
    si = workspace.train_prior("si", f"ml_si{tag}", *flags)
    sat = train(workspace, "train-sat", si, f"ml_sat{tag}", *flags)
    return {
        "ML-SI": si,
        "ML-SAT": sat,
        "MPE-SI": train(workspace, "train-mpe", si, f"mpe_si{tag}", *flags),
        "MPE-SAT": train(workspace, "train-mpe", sat, f"mpe_sat{tag}", *flags),
    }


def wers(workspace: Workspace, system: str, method: str, *flags: str) -> str:
    """Return one table cell, with the word error rate on each set."""
    return " / ".join(workspace.wers(system, *on_list(LIST, f"--method={method}", *flags)))


def variance_ratio(workspace: Workspace, name: str) -> float:
    """Return the geometric mean of the canonical variances over the speaker-independent ones."""
    system = System(workspace.path / "exp" / name)
    assert system.si_model is not None
    ratios = system.si_model.gaussians.inv_vars / system.model.gaussians.inv_vars
    return float(np.exp(np.log(ratios).mean()))


def run(workspace: Workspace) -> str:
    trained = systems(workspace)
    rows = []
    for method, left_out in (("none", "SAT"), ("fi", "SI"), ("ml", "-"), ("map", "-"), ("vb", "-")):
        cells = (
            "" if name.endswith(left_out) else wers(workspace, system, method)
            for name, system in trained.items()
        )
        rows.append([f"`{method}`", *cells])
    longer = (" / ".join(workspace.wers(system, *on_list())) for system in trained.values())
    rows.append(["`vb`, 150-best", *longer])
    header = f"WER, {' / '.join(workspace.sets)}"
    named = {"Defaults": trained["ML-SAT"]}
    for name, flags in VARIANTS.items():
        system = train(workspace, "train-sat", trained["ML-SI"], f"ml_sat_{name}", *flags)
        named[f"`{' '.join(flags)}`"] = system
    variants = [
        [name, wers(workspace, system, "vb"), f"{variance_ratio(workspace, system):.2f}"]
        for name, system in named.items()
    ]
    second = table(["SAT", header, "Variances over SI's"], variants)
    return table([header, *trained], rows) + "\n" + second
