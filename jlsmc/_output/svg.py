"""The geometry of the report's charts. Importing matplotlib would take longer than a whole warm run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .walk import Estimate, Numbers, title

# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
COLOURS = {"ee": "#0072b2", "ene": "#009e73", "uncollateralised_ee": "#8a939e", "initial_margin": "#e69f00"}
OTHER_COLOURS = ("#d55e00", "#cc79a7", "#56b4e9", "#b8a900")
MARGIN_LEFT = 58
MARGIN_RIGHT = 26
MARGIN_TOP = 10
MARGIN_BOTTOM = 38


class Mark(NamedTuple):
    """One series, as SVG paths: a line with its band, or dots."""

    label: str
    colour: str
    line: str = ""
    band: str = ""
    dots: str = ""


class Chart(NamedTuple):
    title: str
    x_label: str
    width: int
    height: int
    left: int
    right: int
    bottom: int
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    marks: list[Mark]


class _Axis:
    """From values to pixels, with round ticks."""

    def __init__(self, values: list[Numbers], start: float, end: float, widen: bool) -> None:
        low = min(float(v.min()) for v in values)
        high = max(float(v.max()) for v in values)
        if high - low <= 1e-9 * max(abs(low), abs(high)) + 1e-200:
            low, high = (low - abs(low) / 10, high + abs(high) / 10) if abs(low) > 1e-200 else (0, 1)
        rough = (high - low) / (6 if abs(end - start) > 300 else 4.5)
        power = 10 ** math.floor(math.log10(rough))
        self.step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
        # A band that dips just under a tick should not add a whole empty step.
        if widen:
            low = min(low, math.floor(low / self.step + 0.3) * self.step)
            high = max(high, math.ceil(high / self.step - 0.3) * self.step)
        self.low = low
        self.high = high
        self.start = start
        self.end = end

    def __call__(self, values: Numbers) -> Numbers:
        return self.start + (values - self.low) * (self.end - self.start) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        first = math.ceil(self.low / self.step - 1e-6)
        last = math.floor(self.high / self.step + 1e-6)
        values = np.arange(first, last + 1) * float(self.step)
        top = max(-self.low, self.high)
        units = ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k"), (0, 1, ""))
        unit, suffix = next((unit, suffix) for least, unit, suffix in units if top >= least)
        labels = [f"{value / unit:.6g}{suffix}" if value else "0" for value in values]
        return list(zip(self(values).round(1).tolist(), labels, strict=True))


def colours(names: list[str]) -> list[str]:
    others = [name for name in names if name not in COLOURS]
    return [COLOURS.get(name) or OTHER_COLOURS[others.index(name) % len(OTHER_COLOURS)] for name in names]


def profiles(
    heading: str,
    times: Numbers,
    estimates: list[Estimate],
    width: int,
    height: int,
    day: Callable[[float], str] | None = None,
) -> Chart:
    """Lines over time, each in a band of two errors. `day` gives a time's calendar date."""
    spreads = [0 if error is None else 2 * error for _, _, error in estimates]
    edges = [
        e.value + sign * spread for e, spread in zip(estimates, spreads, strict=True) for sign in (1, -1)
    ]
    x, y = _axes([times], [np.zeros(1), *edges], width, height)
    marks = []
    for k, colour in enumerate(colours([estimate.name for estimate in estimates])):
        name, value, error = estimates[k]
        outline = np.concatenate([edges[2 * k], edges[2 * k + 1][::-1]])
        band = "" if error is None else _path(x(np.concatenate([times, times[::-1]])), y(outline))
        marks.append(Mark(title(name), colour, _path(x(times), y(value)), band))
    chart = _chart(heading, "Years", x, y, width, height, marks)
    if day is None:
        return chart
    # A month is enough, unless two ticks share one.
    ticks = [(at, day(float(label))[: 7 if x.step > 0.09 else 10]) for at, label in chart.x_ticks]
    return chart._replace(x_label="", x_ticks=ticks)


def fit(
    heading: str, regressor: Numbers, estimates: Numbers, fitted: Numbers, width: int, height: int
) -> Chart:
    """Both as dots, since a value that has other regressors too is no curve in the main one."""
    x, y = _axes([regressor], [estimates, fitted], width, height)
    marks = [
        Mark(label, colour, dots=_path(x(regressor), y(values), "M{:.0f} {:.0f}h0"))
        for label, colour, values in (
            ("Inner estimates", "#a9b1ba", estimates),
            ("Fitted", COLOURS["ee"], fitted),
        )
    ]
    return _chart(heading, "Main regressor", x, y, width, height, marks)


def sparkline(times: Numbers, profile: Numbers) -> str:
    """A path in a box of 100 by 20."""
    top = profile.max() or 1
    end = times[-1] or 1
    shown = np.unique(np.r_[: len(times) : -(-len(times) // 100), profile.argmax(), len(times) - 1])
    return _path(100 * times[shown] / end, 19 - 18 * profile[shown] / top)


def _axes(xs: list[Numbers], ys: list[Numbers], width: int, height: int) -> tuple[_Axis, _Axis]:
    return _Axis(xs, MARGIN_LEFT, width - MARGIN_RIGHT, False), _Axis(
        ys, height - MARGIN_BOTTOM, MARGIN_TOP, True
    )


def _chart(
    heading: str, x_label: str, x: _Axis, y: _Axis, width: int, height: int, marks: list[Mark]
) -> Chart:
    box = MARGIN_LEFT, width - MARGIN_RIGHT, height - MARGIN_BOTTOM
    return Chart(heading, x_label, width, height, *box, x.ticks(), y.ticks(), marks)


def _path(xs: Numbers, ys: Numbers, point: str = "L{:.1f} {:.1f}") -> str:
    return "M" + "".join(map(point.format, xs.tolist(), ys.tolist()))[1:]
