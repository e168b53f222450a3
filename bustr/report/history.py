"""The weeks that led up to a run: its trend, and how fast models age."""

from dataclasses import dataclass
from statistics import fmean
from typing import Self

import pyarrow.compute as pc

from bustr.report.plots import Plot, line_plot
from bustr.report.results import Figures, Results, read_figures
from bustr.report.slices import COVERAGE_BAND
from schemas.records import RunRecord
from schemas.tables.results import TRAVEL_TIME
from schemas.weeks import monday_of, shift_week

_MOST_WEEKS = 52


@dataclass(frozen=True)
class History:
    """The last run of each earlier week for the same agencies, and then the run itself."""

    results: Results
    runs: list[tuple[RunRecord, Figures]]

    @classmethod
    def of(cls, results: Results, every: list[RunRecord]) -> Self:
        if results.record is None:
            return cls(results, [])
        week, agencies = results.record.week, set(results.agency_ids)
        by_week = {
            record.week: record
            for record in every
            if record.week < week and {agency["id"] for agency in record.config["agency"]} == agencies
        }
        records = [*by_week.values(), results.record][-_MOST_WEEKS:]
        wanted = (pc.field("slice") == "all") | pc.starts_with(pc.field("slice"), "age_weeks=")
        found = read_figures(results.run.lake, [record.week for record in records], wanted)
        return cls(results, [(r, found[key]) for r in records if (key := (r.run_id, TRAVEL_TIME)) in found])

    def trend(self) -> Plot | None:
        models = [model for model in self.results.ranking if model != "car_time"]  # it would flatten the rest
        return self._weekly("Error week by week", "MAPE in percent on each test week.", models, "mape")

    def coverage(self) -> Plot | None:
        note = "Percent of shingles inside the 80% interval. The band is 76-84%."
        return self._weekly(
            "Coverage week by week", note, [self.results.leader], "coverage_pct", COVERAGE_BAND
        )

    def ageing(self) -> Plot | None:
        leader = self.results.leader
        points = list(_by_age(self.results.figures, leader).items())
        count = self.results.figures.count("age_weeks=0")
        note = f"MAPE in percent on {count:,} of this week's shingles, by the model's age in weeks."
        return line_plot("Older models on this week", note, {leader: points})

    def mean_ageing(self) -> Plot | None:
        """One week's curve is noisy, so this has the mean for each age that several weeks measured."""
        leader = self.results.leader
        excess_pct: dict[int, list[float]] = {}
        for _, figures in self.runs:
            curve = _by_age(figures, leader)
            for age, mape in curve.items():
                excess_pct.setdefault(age, []).append(100 * (mape / curve[0] - 1))
        points = [(age, fmean(found)) for age, found in sorted(excess_pct.items()) if len(found) > 1]
        note = "Percent more error than a fresh model, by age in weeks; the mean over the weeks so far."
        return line_plot("The cost of age", note, {leader: points})

    def _weekly(
        self, title: str, note: str, models: list[str], metric: str, band: tuple[float, float] | None = None
    ) -> Plot | None:
        first = self.runs[0][0].week
        series = {
            model: [
                ((monday_of(record.week) - monday_of(first)).days // 7, figures.value(model, metric=metric))
                for record, figures in self.runs
            ]
            for model in models
        }
        return line_plot(title, note, series, lambda weeks: shift_week(first, int(weeks))[2:], band)


def _by_age(figures: Figures, model: str) -> dict[int, float]:
    ages = map(int, figures.values_of("age_weeks"))
    curve = {age: mape for age in ages if (mape := figures.value(model, f"age_weeks={age}"))}
    return curve if 0 in curve else {}
