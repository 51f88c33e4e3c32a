"""Raut and Gales's Tables 1 and 2, and how the two discriminative MAP updates behave."""

import re
from collections import Counter

from workspace import Workspace, table

from studies.adaptive_training import systems, train, wers

DMAP_SETTINGS = (
    ("--dmap-update=weak-sense",),
    ("--dmap-update=weak-sense", "--dmap-ml-weight=0", "--dmap-prior-scale=0.1"),
    ("--dmap-update=reverse-jensen", "--dmap-ml-weight=0", "--dmap-prior-scale=0.1"),
)


def with_dmt(workspace: Workspace, system: str) -> str:
    flags = ["--dmap-prior=true"] * (system == "ml_si")
    return train(workspace, "train-dmt", system, f"{system}_dmt", *flags)


def table_1(workspace: Workspace, trained: dict[str, str]) -> str:
    mapped = [with_dmt(workspace, system) for system in trained.values()]
    rows = [
        ["MLLR", *(wers(workspace, system, "ml") for system in trained.values())],
        ["MAP", *(wers(workspace, system, "map") for system in trained.values())],
        ["MAP + DMT", *(wers(workspace, system, "map") for system in mapped)],
    ]
    return table([f"WER, {' / '.join(workspace.sets)}", *trained], rows)


def table_2(workspace: Workspace, sat: str) -> str:
    rows = [
        [
            name,
            wers(workspace, system, "map", "--supervision=1best"),
            wers(workspace, system, "map"),
        ]
        for name, system in (("MAP", sat), ("MAP + DMT", with_dmt(workspace, sat)))
    ]
    return table(["ML-SAT", "1-best", "N-best"], rows)


def thinned(workspace: Workspace, data: str) -> str:
    """Make a set of every twentieth utterance, which shares the whole set's first pass."""
    name = f"{data}_thin"
    source, target = (workspace.path / "data" / each for each in (data, name))
    target.mkdir(exist_ok=True)
    for file, step in (("utt2spk", 20), ("feats.scp", 20), ("text", 20), ("cmvn.scp", 1)):
        (target / file).write_text("".join((source / file).read_text().splitlines(True)[::step]))
    link = workspace.path / workspace.first_pass(name)
    if not link.exists():
        link.symlink_to(workspace.path / workspace.first_pass(data))
    return name


def dmap_table(workspace: Workspace, si: str) -> str:
    """On few utterances, with short lists: every update realigns all the hypotheses."""
    data, system = thinned(workspace, workspace.sets[0]), with_dmt(workspace, si)
    rows = []
    for settings in DMAP_SETTINGS:
        flags = "--method=dmap", "--n=5", "--dmap-iters=4", "--skip-scoring=true", *settings
        workspace.rescore(system, data, *flags)
        tallies = Counter[str]()
        logs = workspace.path / workspace.decode_dir(system, data, *flags) / "log"
        for log in logs.glob("rescore.*.log"):
            for name, count in re.findall(r"dmap ([a-z ]+): (\d+)", log.read_text()):
                tallies[name] += int(count)
        fell = tallies["transforms whose objective fell"] / tallies["transforms"]
        rise = (tallies["gain in millinats"] - tallies["loss in millinats"]) / tallies["transforms"]
        rows.append([f"`{' '.join(settings)}`", f"{fell:.1%}", f"{rise / 1000:.2f}"])
    return table(["Options", "Objective fell", "Mean rise, nats"], rows)


def run(workspace: Workspace) -> str:
    trained = systems(workspace)
    tables = table_1(workspace, trained), table_2(workspace, trained["ML-SAT"])
    return "\n".join([*tables, dmap_table(workspace, trained["ML-SI"])])
