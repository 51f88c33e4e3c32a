"""Supervised adaptation to a group: quasi-Bayes against batch MAP, and the sweep of u0.

The speaker-independent system learns from one group in dev, and is tested on the same group in
test, whose speakers are others.
"""

import math
from pathlib import Path

from streams import DataSet, draw, kept, new_state
from workspace import Workspace, table

from kaldi_bayes.evaluation.report.charts import Axis

HYPERPARAMETERS = "exp/si_bayes_hyper/final.hyper"
QUASI_BAYES = {"method": "quasi-bayes", "step": 10}
SWITCHING = {
    "Batch MAP": {"method": "quasi-bayes", "step": 0},
    "Quasi-Bayes": QUASI_BAYES,
    "Forgetting 0.9": {**QUASI_BAYES, "forgetting": 0.9},
    "Refreshed at the switch": {**QUASI_BAYES, "refresh": 0.0},
    "Prior by moments": {**QUASI_BAYES, "hyperparameters": HYPERPARAMETERS},
    "Macroscopic, u0 = 200": {"step": 10, "u0": 200},
}
U0 = (1, 10, 100, 1000, 10000)
PREDICTORS = {"bias": "Bias predictor", "mllr": "MLLR predictor", "bayes": "Bayesian predictor"}
BASELINES = {
    "bias": "Bias",
    "map": "MAP",
    "bias-map": "Bias-MAP",
    "mllr": "MLLR",
    "mllr-map": "MLLR-MAP",
}
STEP = 20


class Study:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.exp_dir = workspace, "exp/" + workspace.train_prior("si", "si_bayes")
        self.dev, self.test = DataSet(workspace, "dev"), DataSet(workspace, "test")

    def curve(self, options: dict, *parts: tuple[bool, tuple[int, ...]]) -> list[list[float]]:
        """Learn from groups in turn, and test after some numbers of each one's utterances."""

        def measure() -> list[list[float]]:
            state, points, done = new_state(self.exp_dir, **options), [], 0
            for children, stops in parts:
                utts, position = self.dev.group(children), 0
                for stop in (min(each, len(utts)) for each in stops):
                    for utt in utts[position:stop]:
                        state.turn_to(str(children))
                        state.learn(self.dev.transcribed[utt])
                    if options["step"]:
                        state.end_step()
                    tested, position = self.adapted(state, options), stop
                    points.append([done + stop, self.test.wer(tested, self.test.group(children))])
                done += position
            return points

        return kept(self.workspace, [options, parts], measure)

    def adapted(self, state, options: dict):
        """Return the state or, of a batch that is to go on growing, a copy that has adapted."""
        if options["step"]:
            return state
        state.save(path := self.workspace.path / "batch.state")
        (copy := new_state(self.exp_dir, **options)).load(path)
        copy.end_step()
        return copy

    def final(self, **options: object) -> float:
        """Return the children's error rate after all of the children's speech."""
        return self.curve(options, (True, (10**6,)))[0][1]


def switching(study: Study) -> str:
    parts = (True, (0, 100, 10**6)), (False, (0, 100, 10**6))
    found = {name: study.curve(options, *parts) for name, options in SWITCHING.items()}
    first = next(iter(found.values()))
    adults = study.curve({"step": 1}, (False, (0,)))[0][1]
    unadapted = [first[0][1]] * 3 + [adults] * 3
    curves = {
        name: [(x, y - base) for (x, y), base in zip(points, unadapted, strict=True)]
        for name, points in found.items()
    }
    title = "Children, and then adults"
    labels = "Transcribed utterances learnt", "WER less the unadapted WER"
    figure = draw("quasi-bayes-switch", title, curves, *labels, dashed=["Batch MAP"])
    switch = first[2][0]
    header = [f"{x} children's" for x, _ in first[1:3]]
    header += [f"{x - switch} adults'" for x, _ in first[3:]]
    rows = [["Unadapted", *(f"{y:.2f}" for y in unadapted[1:])]]
    rows += [[name, *(f"{y:.2f}" for _, y in points[1:])] for name, points in found.items()]
    return figure + "\n" + table(["After these utterances", *header], rows)


def sweep(study: Study) -> str:
    curves = {
        label: [(u0, study.final(predictor=name, u0=u0, step=STEP)) for u0 in U0]
        for name, label in PREDICTORS.items()
    }
    rows = [
        [label, *(f"{study.final(method=name, step=step):.2f}" for step in (STEP, 0))]
        for name, label in BASELINES.items()
    ]
    levels = {label: [(U0[0], float(wer)), (U0[-1], float(wer))] for label, wer, _ in rows}
    full = {"predictor": "mllr", "covariance": "full"}
    variants = {label: {"predictor": name} for name, label in PREDICTORS.items()}
    for label, options in (variants | {"MLLR predictor, full covariances": full}).items():
        wers = (study.final(**options, u0=100, step=step) for step in (STEP, 0))
        rows.append([f"{label}, `--u0=100`", *(f"{wer:.2f}" for wer in wers)])
    axis = Axis("u0", U0[0], U0[-1], [(u0, f"{u0:g}") for u0 in U0], math.log)
    figure = draw(
        "macroscopic-u0", "Time evolution and its baselines", curves | levels, axis, dashed=levels
    )
    return figure + "\n" + table(["Method", f"`--step={STEP}`", "`--step=0`"], rows)


def run(workspace: Workspace) -> str:
    study, folder = Study(workspace), Path(HYPERPARAMETERS).parent
    folder.mkdir(exist_ok=True)
    workspace.once(str(folder), "est-hyperparameters", "data/train", "exp/si", HYPERPARAMETERS)
    return switching(study) + "\n" + sweep(study)
