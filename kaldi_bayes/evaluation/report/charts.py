"""Charts as SVG that stands alone or inside a page."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from kaldi_bayes.evaluation.report.markup import Markup, tag

# Okabe and Ito's colours, which colour-blind readers can tell apart, after a grey baseline.
_COLOURS = ("#5b6472", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_INK, _MUTED, _GRID = "#1c2430", "#5b6472", "#e4e7ec"
_WIDTH, _PLOT_HEIGHT, _LEFT, _RIGHT = 540, 220, 56, 520
_LETTER, _LONGEST_NAME = 6.8, 60  # A letter's usual width, and the letters that fit on a line.

Point = tuple[float, float]


def colour(system: int) -> str:
    """Return the colour that a system has in every figure."""
    return _COLOURS[system % len(_COLOURS)]


@dataclass(frozen=True)
class Series:
    """Points of one colour."""

    name: str
    colour: str
    points: Sequence[Point]
    dashed: bool = False


@dataclass(frozen=True)
class Axis:
    """A labelled range with ticks."""

    label: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    scale: Callable[[float], float] = float

    @classmethod
    def around(cls, label: str, values: Sequence[float]) -> "Axis":
        """Return a range with round ends that holds the values."""
        low, high = min(values, default=0.0), max(values, default=0.0)
        if high - low < 1e-6:
            low, high = low - (low != 0), high + 1
        unit = 10.0 ** math.floor(math.log10((high - low) / 6))
        step = next(unit * size for size in (1, 2, 5, 10) if unit * size * 6.001 >= high - low)
        ticks = [step * k for k in range(math.floor(low / step), math.ceil(high / step) + 1)]
        return cls(label, ticks[0], ticks[-1], [(tick, f"{tick:g}") for tick in ticks])

    @classmethod
    def named(cls, label: str, names: Sequence[str]) -> "Axis":
        """Return an axis with the names at 0, 1, 2 and so on."""
        return cls(label, -0.5, len(names) - 0.5, list(enumerate(names)))

    @classmethod
    def logarithmic(cls, label: str, ticks: Sequence[int]) -> "Axis":
        """Return an axis that reaches a little past these ticks."""
        return cls(label, ticks[0] / 1.2, ticks[-1] * 1.2, [(t, str(t)) for t in ticks], math.log)

    def share(self, value: float) -> float:
        """Return how far along the axis a value lies, from 0 to 1."""
        low = self.scale(self.low)
        return (self.scale(value) - low) / (self.scale(self.high) - low)


class Chart:
    """A title, a legend and axes, on which the series are then drawn in one way."""

    def __init__(
        self, title: str, series: Sequence[Series], x: Axis, y: Axis, height: int = _PLOT_HEIGHT
    ) -> None:
        self._title, self._series, self._x, self._y = title, series, x, y
        self._parts = [_text(title, 14, 24, "start", _INK, font_size=14, font_weight=600)]
        self._top = self._legend() + 22
        self._bottom = self._top + height
        for value, name in y.ticks:
            level = self._at((x.low, value))[1]
            self._parts += [_line(_LEFT, level, _RIGHT, level, _GRID)]
            self._parts += [_text(name, _LEFT - 8, level + 4, "end")]
        for value, name in x.ticks:
            place = self._at((value, y.low))[0]
            self._parts += [_line(place, self._bottom, place, self._bottom + 4, _MUTED)]
            self._parts += [_text(name, place, self._bottom + 18)]
        self._parts += [
            _line(_LEFT, self._bottom, _RIGHT, self._bottom, _MUTED),
            _text(x.label, (_LEFT + _RIGHT) / 2, self._bottom + 38),
            _text(y.label, -self._top - height / 2, 18, transform="rotate(-90)"),
        ]

    def lines(self, *, dots: bool = True) -> Markup:
        """Join each series' points."""
        for series in self._series:
            points = " ".join("{:.1f},{:.1f}".format(*self._at(each)) for each in series.points)
            self._parts.append(tag("polyline", points=points, fill="none", **_stroke(series)))
        return self.dots() if dots else self._svg()

    def dots(self) -> Markup:
        """Mark each point."""
        for series in self._series:
            for point in series.points:
                x, y = self._at(point)
                tip = _tip(series, point[1])
                self._parts.append(tag("circle", tip, cx=x, cy=y, r=3, fill=series.colour))
        return self._svg()

    def bars(self, span: float) -> Markup:
        """Draw a group of bars, within `span` of the x axis, around each x."""
        width = 0.84 * (_RIGHT - _LEFT) * self._x.share(self._x.low + span) / len(self._series)
        for index, series in enumerate(self._series):
            for point in series.points:
                x, y = self._at(point)
                x += width * (index - len(self._series) / 2)
                box = {"x": x, "y": y, "width": width * 0.92, "height": self._bottom - y}
                self._parts.append(tag("rect", _tip(series, point[1]), fill=series.colour, **box))
        return self._svg()

    def intervals(self) -> Markup:
        """Draw each series' three points as a low end, an estimate and a high end, against 0."""
        zero = self._at((0, 0))[0]
        self._parts.append(_line(zero, self._top, zero, self._bottom, _MUTED))
        for series in self._series:
            low, (x, y), high = map(self._at, series.points)
            self._parts += [
                tag("line", x1=low[0], y1=y, x2=high[0], y2=y, **_stroke(series)),
                tag("circle", cx=x, cy=y, r=5, fill=series.colour),
                _text(f"{series.points[1][0]:+.2f}", x, y - 10, "middle", _INK),
            ]
        return self._svg()

    def _at(self, point: Point) -> Point:
        x = _LEFT + (_RIGHT - _LEFT) * self._x.share(point[0])
        return x, self._bottom - (self._bottom - self._top) * self._y.share(point[1])

    def _legend(self) -> int:
        """Draw the legend, and return the level of its last line."""
        x, y = 14.0, 46
        for series in self._series:
            name = series.name
            name = name if len(name) <= _LONGEST_NAME else "…" + name[-_LONGEST_NAME:]
            width = 22 + _LETTER * len(name)
            if x + width > _RIGHT and x > 14:
                x, y = 14.0, y + 18
            self._parts += [
                tag("line", x1=x, y1=y - 4, x2=x + 16, y2=y - 4, **_stroke(series)),
                _text(name, x + 22, y, "start", _INK),
            ]
            x += width + 16
        return y

    def _svg(self) -> Markup:
        size = {"width": _WIDTH, "height": self._bottom + 50}
        return tag(
            "svg",
            tag("rect", fill="#fff", rx=8, **size),
            *self._parts,
            xmlns="http://www.w3.org/2000/svg",
            viewBox=f"0 0 {_WIDTH} {size['height']}",
            role="img",
            aria_label=self._title,
            font_family="system-ui, sans-serif",
            font_size=12,
            **size,
        )


def _text(
    text: str, x: float, y: float, anchor: str = "middle", fill: str = _MUTED, **more: object
) -> Markup:
    return tag("text", text, x=x, y=y, text_anchor=anchor, fill=fill, **more)


def _line(x1: float, y1: float, x2: float, y2: float, stroke: str) -> Markup:
    return tag("line", x1=x1, y1=y1, x2=x2, y2=y2, stroke=stroke)


def _stroke(series: Series) -> dict[str, object]:
    dashes = "5 3" if series.dashed else None
    return {"stroke": series.colour, "stroke_width": 2.2, "stroke_dasharray": dashes}


def _tip(series: Series, value: float) -> Markup:
    return tag("title", f"{series.name}: {value:.4g}")
