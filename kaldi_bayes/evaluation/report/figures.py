"""The report's figures, drawn from its data."""

from collections.abc import Iterable, Sequence

from kaldi_bayes.evaluation.report.breakdowns import Group
from kaldi_bayes.evaluation.report.charts import Axis, Chart, Point, Series, colour
from kaldi_bayes.evaluation.report.comparison import Json
from kaldi_bayes.evaluation.report.markup import Markup

_BREAKDOWNS = {
    "by_length": ("WER by utterance length", "Words in the reference"),
    "by_utterance_position": ("WER by position in the speaker's data", "Utterance number"),
    "by_word_position": ("WER by position in the utterance", "Word"),
}


def draw_figures(report: Json) -> dict[str, Markup]:
    """Return each figure's SVG by name. Those that compare systems need two."""
    figures = {
        name: _breakdown(report, report[name], *labels) for name, labels in _BREAKDOWNS.items()
    }
    figures |= {"by_speaker": _speakers(report), "entropy": _entropy(report)}
    figures |= _against_n(report)
    if len(report["systems"]) > 1:
        figures |= {"change": _change(report), "log_ratios": _log_ratios(report)}
    return figures


def _series(report: Json, rows: Iterable[Iterable[Point]], first: int = 0) -> list[Series]:
    return [
        Series(report["systems"][index]["name"], colour(index), list(points))
        for index, points in enumerate(rows, first)
    ]


def _axis(label: str, series: Sequence[Series], coordinate: int, *also: float) -> Axis:
    return Axis.around(label, [*also, *(p[coordinate] for each in series for p in each.points)])


def _rates(report: Json, groups: Sequence[Group]) -> list[Series]:
    rows = (
        [(x, group["wer"][system]) for x, group in enumerate(groups) if group["words"]]
        for system in range(len(report["systems"]))
    )
    return _series(report, rows)


def _breakdown(report: Json, groups: Sequence[Group], title: str, label: str) -> Markup:
    series, names = _rates(report, groups), [group["label"] for group in groups]
    return Chart(title, series, Axis.named(label, names), _axis("WER (%)", series, 1)).lines()


def _speakers(report: Json) -> Markup:
    groups = sorted(report["by_speaker"], key=lambda group: group["wer"][0] or 0)
    series = _rates(report, groups)
    x = Axis("Speakers, from the baseline's best to its worst", -1, len(groups), [])
    return Chart("WER by speaker", series, x, _axis("WER (%)", series, 1)).dots()


def _change(report: Json) -> Markup:
    pairs = [pair for pair in report["pairs"] if pair["first"] == 0]
    rows = (
        [(pair["change"][end], -row) for end in ("low", "value", "high")]
        for row, pair in enumerate(pairs)
    )
    series = _series(report, rows, first=1)
    x = _axis("Change in WER (points), with its 95% interval", series, 0, 0)
    y = Axis("", 0.5 - len(pairs), 0.5, [])
    return Chart("Change from the baseline", series, x, y, 40 * len(pairs)).intervals()


def _against_n(report: Json) -> dict[str, Markup]:
    table = report["against_n"]
    rescored, oracle = (
        _series(report, (zip(table["n"], row, strict=True) for row in table[name]))
        for name in ("rescored", "oracle")
    )
    rescored.append(Series("oracle", colour(0), oracle[0].points, dashed=True))
    x = Axis.logarithmic("N", table["n"])
    charts = {
        "against_n": ("WER when choosing from the baseline's N best", rescored),
        "oracle": ("Oracle WER of each system's own N best", oracle),
    }
    return {
        name: Chart(title, series, x, _axis("WER (%)", series, 1)).lines()
        for name, (title, series) in charts.items()
    }


def _entropy(report: Json) -> Markup:
    table = report["entropy"]
    edges, width = table["edges"], table["edges"][1]
    rows = (
        [((k + 0.5) * width, 100 * count / report["utterances"]) for k, count in enumerate(row)]
        for row in table["counts"]
    )
    series = _series(report, rows)
    x = Axis("Entropy (nats)", 0, edges[-1], [(edge, f"{edge:.2f}") for edge in edges])
    title = f"Entropy of the posterior over the {table['hypotheses']} best"
    return Chart(title, series, x, _axis("Utterances (%)", series, 1, 0)).bars(width)


def _log_ratios(report: Json) -> Markup:
    rows = (  # The extremes would squeeze the rest into a corner.
        [(value, percent) for percent, value in enumerate(each["percentiles"])][1:-1]
        for each in report["log_ratios"]
    )
    series = _series(report, rows, first=1)
    x = _axis("Acoustic log ratio to the baseline (nats)", series, 0)
    y = Axis.around("Hypotheses at or below (%)", [0, 100])
    return Chart("Cumulative log ratio", series, x, y).lines(dots=False)
