"""Where the marks of a line plot go. The template draws them as inline SVG."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

# Narrow enough that its text is still legible when the plot is as wide as a phone.
WIDTH, HEIGHT = 400, 220
LEFT, RIGHT, TOP, BOTTOM = 34, WIDTH - 18, 10, HEIGHT - 24

_MOST_TICKS = 6

Points = Sequence[tuple[float, float | None]]  # None breaks the line


class Dot(NamedTuple):
    """One point of a line, with the text that shows when the pointer is on it."""

    x: float
    y: float
    tip: str


class PlotLine(NamedTuple):
    """One series, as an SVG path and its dots."""

    name: str
    path: str
    dots: list[Dot]


@dataclass(frozen=True)
class Plot:
    """A line plot in SVG coordinates."""

    title: str
    note: str
    lines: list[PlotLine]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    band: tuple[float, float] | None  # top and height


def plot_lines(
    title: str,
    note: str,
    series: Mapping[str, Points],
    x_label: Callable[[float], str] = "{:,.0f}".format,
    band: tuple[float, float] | None = None,
) -> Plot | None:
    """Plot percentages against whole numbers, over a shaded band if one is given.

    There is no plot unless x takes at least two values.
    """
    shown = {name: [(x, y) for x, y in points if _is_number(y)] for name, points in series.items()}
    xs = {x for points in shown.values() for x, _ in points}
    if len(xs) < 2:
        return None
    ys = [y for points in shown.values() for _, y in points if y is not None]
    ys += [band[0] - 1, band[1] + 1] if band else []
    y_ticks = round_numbers(min(ys), max(ys))
    x_ticks = [x for x in round_numbers(min(xs), max(xs), least_step=1) if min(xs) <= x <= max(xs)]
    across = _scale(min(xs), max(xs), LEFT + 8, RIGHT)
    down = _scale(y_ticks[0], y_ticks[-1], BOTTOM, TOP)

    def line(name: str) -> PlotLine:
        path, pen, dots = "", "M", []
        for x, y in series[name]:
            if y is not None and _is_number(y):
                path += f"{pen}{across(x)} {down(y)}"
                dots.append(Dot(across(x), down(y), f"{name}, {x_label(x)}: {y:.1f}%"))
            pen = "L" if _is_number(y) else "M"
        return PlotLine(name, path, dots)

    return Plot(
        title,
        note,
        [line(name) for name in series if shown[name]],
        [(across(x), x_label(x)) for x in x_ticks],
        [(down(y), f"{y:g}") for y in y_ticks],
        (down(band[1]), down(band[0]) - down(band[1])) if band else None,
    )


def round_numbers(low: float, high: float, least_step: float = 0.1) -> list[float]:
    """Choose a few evenly spaced round numbers, from at most `low` to at least `high`."""
    rough = max((high - low) / (_MOST_TICKS - 1), least_step)
    power = 10 ** math.floor(math.log10(rough))
    step = next(power * multiple for multiple in (1, 2, 5, 10) if power * multiple >= rough)
    first = math.floor(low / step)
    return [round(at * step, 9) for at in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _scale(low: float, high: float, start: float, end: float) -> Callable[[float], float]:
    return lambda value: round(start + (value - low) / (high - low) * (end - start), 1)


def _is_number(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
