"""The parts of the page that break one run's errors down."""

from collections.abc import Sequence
from typing import NamedTuple

from bustr.report.plots import Plot, line_plot
from bustr.report.results import Results, SliceRow
from schemas.models import BASELINES
from schemas.tables.results import LENGTH_BANDS, WEEKDAYS

# How near to 80% an interval's coverage should be.
COVERAGE_BAND = (76.0, 84.0)


class Breakdown(NamedTuple):
    title: str
    rows: list[SliceRow]
    shown: int  # how many rows stand open; the rest fold away


def breakdowns(results: Results) -> list[Breakdown]:
    """A dimension with one value says nothing, unless it is the user's own."""
    hours = [row._replace(label=f"{row.label}:00") for row in results.slice_rows("hour")]
    found = [
        _breakdown("Route, worst first", _worst_first(results.slice_rows("route"))),
        _breakdown("Hour, worst first", _worst_first(hours)),
        _breakdown("Weekday", _in_order(results.slice_rows("weekday"), WEEKDAYS)),
        _breakdown("Day", results.slice_rows("day")),
        _breakdown("Length", _in_order(results.slice_rows("length"), LENGTH_BANDS)),
        _breakdown("Weather", results.slice_rows("weather")),
        _breakdown("Source of speeds", results.slice_rows("speed_source")),
        _breakdown("Agency", results.slice_rows("agency")),
    ]
    if len(results.slice_rows("day")) <= len(results.slice_rows("weekday")):
        found = [breakdown for breakdown in found if breakdown.title != "Day"]  # it would repeat Weekday
    own = [_breakdown("Your periods", rows)] if (rows := results.slice_rows("period")) else []
    return own + [breakdown for breakdown in found if len(breakdown.rows) > 1]


def novelty(results: Results) -> Breakdown:
    labels = {"familiar": "Familiar", "new_routes": "New routes", "new_areas": "New areas"}
    return _breakdown("Seen and unseen", [results.slice_row(name, label) for name, label in labels.items()])


def error_by_hour(results: Results) -> Plot | None:
    best = results.figures.best_baseline()
    models = [name for name in results.ranking if name == best or name not in BASELINES]
    series = {model: _hourly(results, model, "mape") for model in models}
    return line_plot("Error through the day", "MAPE in percent, by local hour.", series, "{:02.0f}:00".format)


def coverage_by_hour(results: Results) -> Plot | None:
    series = {model: _hourly(results, model, "coverage_pct") for model in results.ranking}
    note = "Percent of shingles inside the interval. The band is 76-84%."
    return line_plot("Coverage through the day", note, series, "{:02.0f}:00".format, COVERAGE_BAND)


def learning_curves(results: Results) -> list[Plot]:
    plots = []
    for name, model in results.models.items():
        series: dict[str, list[tuple[float, float]]] = {}
        for point in model.curve:
            series.setdefault(point.phase, []).append((point.step, point.validation_mape))
        note = f"Validation MAPE in percent, by training step. Training took {model.training_s:,.0f} s."
        plots.append(line_plot(f"Learning curve of {name}", note, series))
    return [plot for plot in plots if plot]


def _hourly(results: Results, model: str, metric: str) -> list[tuple[float, float | None]]:
    return [(hour, results.figures.value(model, f"hour={hour:02d}", metric)) for hour in range(24)]


def _breakdown(title: str, rows: list[SliceRow]) -> Breakdown:
    return Breakdown(title, rows, len(rows) if len(rows) <= 10 else 7)


def _worst_first(rows: list[SliceRow]) -> list[SliceRow]:
    return sorted(rows, key=lambda row: -(row.mape or 0))


def _in_order(rows: list[SliceRow], labels: Sequence[str]) -> list[SliceRow]:
    return sorted(rows, key=lambda row: labels.index(row.label))
