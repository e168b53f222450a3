"""When a bus will reach each stop ahead, by driving it forward one segment at a time."""

from collections.abc import Callable
from itertools import pairwise, product
from typing import Literal

import numpy as np

from bustr_jax.models.per_pattern.data import PatternData, require_enough
from bustr_jax.models.per_pattern.helix.averaging import choose_settings, helix_averages
from bustr_jax.models.per_pattern.helix.samples import Samples, Sightings, find_samples, find_sightings
from bustr_jax.models.per_pattern.model import PatternModel
from bustr_jax.models.per_pattern.observed import VisitGrid
from bustr_transit.clock import DAY_S
from schemas.tables.links import LINK_TIMES
from schemas.tables.movement import MATCHED_PINGS, STOP_VISITS
from schemas.weeks import DateRange

# Far more than four coefficients need; each costs an average under every setting.
_MOST_QUERIES = 4000
_TOP_SPEED_MPS = 40.0

# (segment, when the buses reach it, when each was asked about) -> how long it will take them
Estimator = Callable[[int, np.ndarray, np.ndarray], np.ndarray]


class Helix(PatternModel):
    chosen: np.ndarray  # (setting, 3): period, pitch and width
    weights: np.ndarray  # the regression's, intercept last
    mean_s: np.ndarray  # for a segment that has no sample yet
    dwells_m: np.ndarray  # how far a bus would drive in the time that it usually spends at each stop

    def __init__(self, data: PatternData) -> None:
        super().__init__(data)
        self.settings = data.tasks.helix
        self.stops_m = np.array(data.pattern.stops_m)
        segments = max(round(np.ptp(self.stops_m) / self.settings.segment_length_m), 1)
        self.bounds_m = np.linspace(self.stops_m[0], self.stops_m[-1], segments + 1)

    def fit(self) -> None:
        split, settings = self.data.split, self.settings
        samples = self.past_samples()
        candidates = np.array(list(product(settings.periods_s, settings.pitches, settings.widths)), float)
        train, validation = (
            self._examples(samples, days, candidates) for days in (split.train, split.validation)
        )
        kept, self.weights = choose_settings(train, validation)
        self.chosen, self.mean_s = candidates[kept], np.array(train[1].mean())
        links = self.data.read(LINK_TIMES, split.train)
        link, dwell_s = links["link_index"].to_numpy(), links["dwell_s"].fill_null(0).to_numpy()
        speed_mps = links["length_m"].to_numpy().sum() / max(links["running_s"].to_numpy().sum(), 1)
        total_s, count = (np.bincount(link, weights, len(self.stops_m)) for weights in (dwell_s, None))
        self.dwells_m = np.r_[0, (speed_mps * total_s / np.maximum(count, 1))[1:]]

    def read(self, days: DateRange, *, days_before: int = 0) -> tuple[VisitGrid, Sightings]:
        visits, pings = (
            self.data.read(t, days, days_before=days_before) for t in (STOP_VISITS, MATCHED_PINGS)
        )
        runs = VisitGrid.of(visits, len(self.stops_m))
        return runs, find_sightings(runs, pings, self.stops_m)

    def past_samples(self) -> Samples:
        """Of the training and validation days."""
        split = self.data.split
        return find_samples(self.read(DateRange(split.train.first, split.validation.last))[1], self.bounds_m)

    def estimator(self, days: DateRange) -> Estimator:
        """For questions asked on these days. Each sees only the samples that were known when it was asked."""
        samples = find_samples(self.read(days, days_before=self.settings.history_days + 1)[1], self.bounds_m)

        def estimate_s(segment: int, reached_s: np.ndarray, asked_s: np.ndarray) -> np.ndarray:
            averages_s = self._averages(samples, segment, reached_s, asked_s, self.chosen)
            return np.nan_to_num(averages_s @ self.weights[:-1] + self.weights[-1], nan=float(self.mean_s))

        return estimate_s

    def simulate(self, buses: Sightings, asked_s: np.ndarray, estimate_s: Estimator) -> np.ndarray:
        """Arrivals shaped (bus, stop), NaN for the stops behind. None is before the moment of asking."""
        arrival_s = np.full((len(asked_s), len(self.stops_m)), np.nan)
        now_s, buses_m = buses.time_s.copy(), self._with_dwells_m(buses.along_m, "right")
        stops_m, bounds_m = (
            self._with_dwells_m(along_m, "left") for along_m in (self.stops_m, self.bounds_m)
        )
        for segment, (from_m, to_m) in enumerate(pairwise(bounds_m)):
            moving = np.flatnonzero(buses_m < to_m)
            at_m = np.maximum(buses_m[moving], from_m)
            duration_s = estimate_s(segment, now_s[moving], asked_s[moving])
            pace = np.maximum(duration_s / (to_m - from_m), 1 / _TOP_SPEED_MPS)
            for stop in np.flatnonzero((from_m < stops_m) & (stops_m <= to_m)):
                ahead_m = stops_m[stop] - at_m
                arrival_s[moving, stop] = np.where(ahead_m > 0, now_s[moving] + ahead_m * pace, np.nan)
            now_s[moving] += (to_m - at_m) * pace
        return np.maximum(arrival_s, asked_s[:, None])

    def _with_dwells_m(self, along_m: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
        """Distance by which to share out a segment's time, so that a stop's dwell comes after its arrival.

        On the right side of a stop the dwell is over.
        """
        return along_m + np.r_[0, np.cumsum(self.dwells_m)][np.searchsorted(self.stops_m, along_m, side)]

    def _averages(
        self, samples: Samples, segment: int, query_s: np.ndarray, asked_s: np.ndarray, settings: np.ndarray
    ) -> np.ndarray:
        rows = slice(*np.searchsorted(samples.segment, [segment, segment + 1]))
        known_between_s = np.c_[asked_s - self.settings.history_days * DAY_S, asked_s]
        spans = np.searchsorted(samples.known_s[rows], known_between_s, "right")
        return helix_averages(samples.centre_s[rows], samples.duration_s[rows], query_s, spans, settings)

    def _examples(
        self, samples: Samples, days: DateRange, settings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The latest crossings, which have most history, with the estimates made as each began."""
        crossings = samples.take(self.data.clock(samples.known_s).on(days))
        crossings = crossings.take(np.argsort(crossings.known_s, kind="stable")[-_MOST_QUERIES:])
        estimates_s = np.empty((len(crossings.segment), len(settings)))
        for segment in np.unique(crossings.segment):
            enter_s = crossings.enter_s[rows := crossings.segment == segment]
            estimates_s[rows] = self._averages(samples, segment, enter_s, enter_s, settings)
        usable = np.isfinite(estimates_s[:, 0])
        require_enough(usable.sum(), "segment crossings with an earlier one to learn from", days)
        return estimates_s[usable], crossings.duration_s[usable]
