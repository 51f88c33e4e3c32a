"""Incremental rescoring of the SAT system."""

from workspace import Workspace, table

from studies import on_list

INCREMENTAL = on_list("--block=incremental")


def run(workspace: Workspace) -> str:
    system = workspace.train_prior("sat", "sat_bayes")
    rows = [["No other option", *workspace.wers(system, *INCREMENTAL)]]
    rows.append(["`--rate-power=0`", *workspace.wers(system, *INCREMENTAL, "--rate-power=0")])
    flags = "--decode-again", "--decode-beam=11"
    rows.append([f"`{' '.join(flags)}`", *workspace.wers(system, *INCREMENTAL, *flags)])
    return table(["`rescore --block=incremental`", *workspace.sets], rows)
