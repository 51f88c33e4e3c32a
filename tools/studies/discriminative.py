"""Raut and Gales's Tables 1 and 2, and other uses of a DMT."""

from workspace import Workspace, table

from studies import on_list
from studies.adaptive_training import systems, train, wers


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


def variants(workspace: Workspace, si: str) -> str:
    """DMTs beyond the paper's: under VB, trained on utterances, and on top of fMLLR."""
    by_speaker = with_dmt(workspace, si)
    by_utterance = train(workspace, "train-dmt", si, f"{si}_dmt_1", "--block-size=1")
    rows = [
        ["ML-SI, MAP, a DMT trained on utterances", wers(workspace, by_utterance, "map")],
        ["ML-SI, VB + DMT", wers(workspace, by_speaker, "vb")],
    ]
    sat = workspace.train_prior("sat", "sat_bayes")
    for name, system in (("VB", sat), ("VB + DMT", with_dmt(workspace, sat))):
        rows.append(
            [f"Kaldi's SAT, {name}, 150-best", " / ".join(workspace.wers(system, *on_list()))]
        )
    return table(["System", f"WER, {' / '.join(workspace.sets)}"], rows)


def run(workspace: Workspace) -> str:
    trained = systems(workspace)
    tables = table_1(workspace, trained), table_2(workspace, trained["ML-SAT"])
    return "\n".join([*tables, variants(workspace, trained["ML-SI"])])
