"""The report as one HTML page that runs no script and loads nothing."""

from collections.abc import Iterable, Mapping, Sequence
from importlib import resources

from kaldi_bayes.evaluation.report.charts import colour
from kaldi_bayes.evaluation.report.comparison import Json
from kaldi_bayes.evaluation.report.markup import Markup, join, tag

_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)
_CAPTIONS = {
    "change": "Left of zero is better. All systems are scored on the same resampled sets.",
    "by_speaker": "Each column of dots is one speaker.",
    "by_length": "A short utterance gives little to adapt on.",
    "by_utterance_position": "Incremental adaptation should gain as a speaker goes on.",
    "by_word_position": "An insertion counts against the word after it.",
    "against_n": "Each system picks its favourite among the baseline's N best. "
    "The oracle picks the one with the fewest errors.",
    "oracle": "The least that any reordering of each list could reach.",
    "entropy": "At 0 one hypothesis has all the probability; at the far right all are equal.",
    "log_ratios": "For hypotheses in both lists, a system's acoustic score less the baseline's. "
    "Between two lower bounds, further right is tighter.",
}
_BREAKDOWNS = {
    "by_speaker": "Speaker",
    "by_length": "Utterance length",
    "by_utterance_position": "Utterance number",
    "by_word_position": "Word position",
}
_KEYS_SHOWN = 10


def render_page(report: Json, figures: Mapping[str, Markup]) -> str:
    """Return the whole document."""

    def shown(*names: str) -> Markup:
        drawn = (
            tag("figure", figures[name], tag("figcaption", _CAPTIONS[name]), id=f"figure_{name}")
            for name in names
            if name in figures
        )
        return tag("div", *drawn, class_="figures")

    body = [
        *_overview(report),
        *_significance(report),
        shown("change"),
        tag("h2", "Where the errors are"),
        shown(*_BREAKDOWNS),
        *(_breakdown(report, name, heading) for name, heading in _BREAKDOWNS.items()),
        tag("h2", "N-best lists and posteriors"),
        shown("against_n", "oracle", "entropy", "log_ratios"),
        _against_n(report),
        *_most_changed(report),
    ]
    style = Markup(resources.files(__package__).joinpath("report.css").read_text("utf-8"))
    head = tag("head", _HEAD, tag("title", f"Results on {report['data']}"), tag("style", style))
    return (
        "<!DOCTYPE html>\n" + tag("html", head, tag("body", tag("main", *body)), lang="en") + "\n"
    )


def _overview(report: Json) -> list[Markup]:
    parts = [
        tag("h1", "Results on ", tag("bdi", report["data"])),
        tag(
            "p",
            "{utterances:,} utterances, {speakers:,} speakers, {words:,} words".format(**report),
        ),
    ]
    if keys := report["left_out"]:
        listed = " ".join(keys[:_KEYS_SHOWN]) + " …" * (len(keys) > _KEYS_SHOWN)
        text = f"Partial: {len(keys):,} left out, for lack of a lattice, reference or speaker: "
        parts.append(tag("p", text, tag("bdi", listed), class_="warning"))
    verdicts: list[object] = ["baseline"]
    for pair in report["pairs"][: len(report["systems"]) - 1]:
        verdicts.append(join([f"{pair['change']['value']:+.2f}, ", _verdict(pair)]))
    cards, rows = [], []
    for index, (system, verdict) in enumerate(zip(report["systems"], verdicts, strict=True)):
        name, wer = _name(report, index), system["wer"]
        figure = tag("strong", f"{wer['value']:.2f}%")
        cards.append(tag("div", name, figure, tag("p", verdict), class_="card"))
        counts = (system[kind] for kind in ("errors", "substitutions", "deletions", "insertions"))
        rates = f"{wer['value']:.2f}", "{low:.2f} to {high:.2f}".format(**wer)
        rows.append([name, *rates, *counts, f"{system['lmwt']:g}", f"{system['penalty']:g}"])
    headings = "System|WER (%)|95% interval|Errors|Sub|Del|Ins|LM weight|Penalty"
    method = "Intervals come from {samples:,} bootstrap samples of whole {unit}s."
    return [
        *parts,
        tag("div", *cards, class_="cards"),
        tag("h2", "Word error rate"),
        tag("p", method.format(**report["bootstrap"])),
        _table("systems", headings.split("|"), rows),
    ]


def _significance(report: Json) -> list[Markup]:
    rows = [
        [
            _name(report, pair["second"]),
            _name(report, pair["first"]),
            f"{pair['change']['value']:+.2f}",
            "{low:+.2f} to {high:+.2f}".format(**pair["change"]),
            "{better} / {worse}".format(**pair),
            "< 0.001" if (p := pair["mapsswe"]["p"]) < 0.001 else f"{p:.3f}",
            _verdict(pair),
        ]
        for pair in report["pairs"]
    ]
    headings = "System|Against|Change|95% interval|Utts better / worse|p|Verdict"
    method = (
        "The verdict is that of NIST's matched-pairs test (MAPSSWE) at the 5% level, for each pair "
        "alone. It takes segments to be independent, so an interval over speakers can be stricter."
    )
    table = _table("pairs", headings.split("|"), rows)
    return [tag("h2", "Is the difference real?"), tag("p", method), table] if rows else []


def _verdict(pair: Json) -> Markup:
    if not pair["mapsswe"]["significant"]:
        return tag("span", "not significant")
    direction = "better" if pair["mapsswe"]["z"] > 0 else "worse"
    return tag("span", f"significantly {direction}", class_=direction)


def _breakdown(report: Json, name: str, heading: str) -> Markup:
    rows = (
        [each["label"], each["words"], *("" if x is None else f"{x:.2f}" for x in each["wer"])]
        for each in report[name]
    )
    table = _table(name, [heading, "Words", *_names(report)], rows)
    return tag("details", tag("summary", f"Table of WER by {heading.lower()}"), table)


def _against_n(report: Json) -> Markup:
    data, names = report["against_n"], _names(report)
    columns = zip(data["n"], *data["rescored"], *data["oracle"], strict=True)
    rows = ([n, *(f"{wer:.2f}" for wer in rates)] for n, *rates in columns)
    table = _table("against_n", ["N", *names, *(join([name, " oracle"]) for name in names)], rows)
    return tag("details", tag("summary", "Table of WER against N"), table)


def _most_changed(report: Json) -> list[Markup]:
    parts = []
    for entry in report["most_changed"]:
        names = ["Reference", _name(report, 0), _name(report, entry["system"])]
        parts.append(tag("h3", names[2]))
        parts += [_utterance(each, names) for each in entry["utterances"]] or [tag("p", "None.")]
    kinds = ("substitution", "deletion", "insertion")
    key = tag("p", *(join([tag("mark", kind, class_=kind), " "]) for kind in kinds))
    return [tag("h2", "The utterances that changed most"), key, *parts] if parts else []


def _utterance(utterance: Json, names: Sequence[object]) -> Markup:
    rows = []
    for row, name in enumerate(names):
        cells = (_word(column[0], column[row]) for column in utterance["columns"])
        rows.append(tag("tr", tag("th", name, scope="row"), *cells))
    change = utterance["change"]
    amount, kind = ("fewer", "better") if change < 0 else ("more", "worse")
    text = f"{abs(change)} {amount} error" + "s" * (abs(change) > 1)
    note = tag("span", text, class_=kind) if change else tag("span", "as many errors")
    table = tag("table", tag("caption", tag("bdi", utterance["key"]), note), *rows)
    return tag("div", table, class_="scroll utterance")


def _word(wanted: str | None, found: str | None) -> Markup:
    kind = "insertion" if wanted is None else "deletion" if found is None else "substitution"
    return tag("td", found or "", class_=None if found == wanted else kind)


def _name(report: Json, index: int) -> Markup:
    system = report["systems"][index]
    dot = tag("span", class_="dot", style=f"background:{colour(index)}")
    return join([dot, tag("bdi", system["name"], title=system["directory"])])


def _names(report: Json) -> list[Markup]:
    return [_name(report, index) for index in range(len(report["systems"]))]


def _table(name: str, headings: Iterable[object], rows: Iterable[Sequence[object]]) -> Markup:
    head = tag("tr", *(tag("th", heading, scope="col") for heading in headings))
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in rest))
        for first, *rest in rows
    )
    return tag(
        "div", tag("table", tag("thead", head), tag("tbody", *body), id=name), class_="scroll"
    )
