"""Supervised adaptation to one speaker: Watanabe and Nakamura's task, and Huo and Lee's.

Each speaker's utterances are cut into two halves. The speaker-independent model learns from one and
is tested on the other, both ways round, so that every utterance of the first set is tested once.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

from streams import DataSet, kept, new_state
from workspace import Workspace, table

from kaldi_bayes.evaluation.significance import matched_pairs

STEP = 3
U0, TAU = (1, 3, 10, 30, 100, 1000), (1, 3, 10, 30)
RHO, EPSILON = ("forgetting", (0.9, 0.7, 0.5)), ("refresh", (0.3, 0.1, 0.03))
QUASI_BAYES = {"method": "quasi-bayes"}
# The model to start from, the scheme, the option to sweep, and the others.
SCHEMES = (
    ("One speaker", "eq. 11", RHO, {"forget_prior": True}),
    ("Switched", "eq. 11", RHO, {"forget_prior": True}),
    ("Switched", "forgetting that keeps the prior", RHO, {}),
    ("Switched", "refreshing", EPSILON, {}),
)


@dataclass(frozen=True)
class Result:
    options: dict
    transcripts: dict[str, list[str]]
    wer: float


def link_first_pass(workspace: Workspace, data: str) -> None:
    """Give a recipe that has only exp/tri3b an exp/si: its final.alimdl and its first pass."""
    source, target = (workspace.path / "exp" / name for name in ("tri3b", "si"))
    if target.exists():
        return
    target.mkdir()
    links = {"final.mdl": "final.alimdl", f"decode_{data}": f"decode_{data}.si"}
    for pattern in ("graph", "tree", "final.mat", "final.occs", "*_opts", "num_jobs", "ali.*.gz"):
        links |= {path.name: path.name for path in source.glob(pattern)}
    for name, original in links.items():
        (target / name).symlink_to(source / original)


class Task:
    def __init__(self, workspace: Workspace) -> None:
        link_first_pass(workspace, workspace.sets[0])
        self.workspace, self.exp_dir = workspace, "exp/" + workspace.train_prior("si", "si_bayes")
        self.corpus = DataSet(workspace, workspace.sets[0])
        self.speakers = list(self.corpus.data.spk2utt.values())
        self._adapted_to = cache(self._adapt_to)

    def _learn(self, state, utts: list[str]) -> None:
        for utt in utts:
            state.learn(self.corpus.transcribed[utt])
        state.end_step()

    def _adapt_to(self, speaker: int, tau: float) -> Path:
        """Return the state after all of one speaker's utterances, with nothing forgotten."""
        state = new_state(self.exp_dir, **QUASI_BAYES, tau=tau, step=STEP)
        self._learn(state, self.speakers[speaker])
        state.save(path := self.workspace.path / f"speaker{speaker}_{tau}.state")
        return path

    def _transcripts(self, options: dict, switched: bool) -> dict:
        state, lattices = new_state(self.exp_dir, **options), {}
        state.save(fresh := self.workspace.path / "fresh.state")
        for number, utts in enumerate(self.speakers):
            halves = utts[: len(utts) // 2], utts[len(utts) // 2 :]
            for learnt, tested in (halves, halves[::-1]):
                state.load(self._adapted_to(number - 1, options["tau"]) if switched else fresh)
                if "refresh" in options:
                    state.refresh(options["refresh"])
                self._learn(state, learnt)
                lattices |= {u: state.score(self.corpus.utterances[u]).lattice for u in tested}
        return self.corpus.best_transcripts(lattices)

    def result(self, switched: bool = False, **options: object) -> Result:
        """Adapt from the trained model or, if `switched`, from the previous speaker's."""
        options = {"step": STEP, **options}
        key = ["one speaker", switched, options]
        found = kept(self.workspace, key, lambda: self._transcripts(options, switched))
        wer = self.corpus.scorer.score({utt: tuple(words) for utt, words in found.items()}).wer
        return Result(options, found, wer)

    def sweep(self, name: str, values: tuple, **options: object) -> list[Result]:
        return [self.result(**options | {name: value}) for value in values]

    def compare(self, name: str, first: Result, second: Result) -> str:
        test = matched_pairs(self.corpus.data.text, first.transcripts, second.transcripts)
        return f"\n{name}: {first.wer:.2f} and {second.wer:.2f}, p = {test.p:.2g}\n"


def best(results: list[Result]) -> Result:
    return min(results, key=lambda result: result.wer)


def sweeps(name: str, values: tuple, rows: dict[str, list[Result]]) -> str:
    cells = [[label, *(f"{each.wer:.2f}" for each in row)] for label, row in rows.items()]
    return table([f"`--{name}`", *map(str, values)], cells) + "\n"


def time_evolution(task: Task) -> str:
    """Watanabe and Nakamura's Fig. 2 after its last step, and their Table 2."""
    by_u0 = {f"{p} predictor": task.sweep("u0", U0, predictor=p) for p in ("bias", "bayes")}
    by_tau = {method: task.sweep("tau", TAU, method=method) for method in ("map", "bias-map")}
    bests = {name: best(row) for name, row in (by_u0 | by_tau).items()}
    bests["bias"] = task.result(method="bias")
    rows = [
        [name, f"{each.wer:.2f}", f"{task.result(**each.options | {'step': 0}).wer:.2f}"]
        for name, each in bests.items()
        if name.startswith("bias")
    ]
    text = sweeps("u0", U0, by_u0) + sweeps("tau", TAU, by_tau)
    text += table(["At its best in steps", f"`--step={STEP}`", "`--step=0`"], rows)
    for other in ("map", "bias-map", "bias", "bayes predictor"):
        text += task.compare(f"bias predictor and {other}", bests["bias predictor"], bests[other])
    return text


def forgetting(task: Task) -> str:
    """Huo and Lee's Figs. 6 to 10 after the last step, with each scheme at its best tau."""
    plain = {
        start: task.sweep("tau", TAU, switched=start == "Switched", **QUASI_BAYES)
        for start in ("One speaker", "Switched")
    }
    text = sweeps("tau", TAU, plain)
    text += task.compare("One speaker, and switched", *map(best, plain.values()))
    for start, scheme, (name, values), options in SCHEMES:
        options = options | QUASI_BAYES | {"switched": start == "Switched"}
        grid = {f"tau {tau}": task.sweep(name, values, tau=tau, **options) for tau in TAU[1:]}
        winner = best([each for row in grid.values() for each in row])
        text += task.compare(f"{start}, and with {scheme}", best(plain[start]), winner)
        text += "\n" + sweeps(name, values, grid)
    return text


def run(workspace: Workspace) -> str:
    task = Task(workspace)
    unadapted = task.corpus.wer(new_state(task.exp_dir), list(task.corpus.utterances))
    return f"Unadapted: {unadapted:.2f}\n\n{time_evolution(task)}\n{forgetting(task)}"
