"""Publish `travel_times`: the model gives each link's time, and the buses seen lately its spread."""

import logging
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr.serving.departures import classify_days, find_next_day
from bustr.serving.driving import predict_stop_times, span_patterns
from bustr.serving.forecaster import LEVELS, Forecaster
from bustr_jax.registry import Registry
from bustr_transit.arrow import group_bounds, index_in, to_epoch_s
from bustr_transit.clock import Clock
from bustr_transit.features.quanta import QuantumIndex
from expectations.gate import publish
from schemas.run import Run
from schemas.split import splits_of
from schemas.tables.links import LINK_TIMES
from schemas.tables.travel_times import DAY_TYPES, TRAVEL_TIMES
from schemas.weeks import SERVICE_DAY_STARTS, DateRange, service_day_origin_s

log = logging.getLogger(__name__)

_HALF_HOUR_S, _HALF_HOURS = 1800, 48
# With fewer buses than this, a link's 10th and 90th percentiles are mostly chance.
_LEAST_BUSES = 30
_OBSERVED = ("service_date", "pattern_id", "link_index", "departure_time", "running_s", "dwell_s")


def publish_travel_times(run: Run) -> None:
    """Write the table `travel_times` for the days after the run's newest test week.

    It uses the model in use, and only the `link_times` and speeds that were known by that week's end.
    """
    if Registry(run.home).in_use() is None:
        log.info("%s: not published, since no model is in use", TRAVEL_TIMES.name)
        return
    split = splits_of(run)[-1]
    parts = [TRAVEL_TIMES.empty()]
    for agency in run.config.agency:
        forecaster = Forecaster(run, agency.id)
        if last := forecaster.history.find_last_day(split.test.last):
            parts.append(build_travel_times(forecaster, last, split.week))
    rows = pa.concat_tables(parts)
    scope = {"week": [split.week], "agency_id": [agency.id for agency in run.config.agency]}
    publish(run.lake, "evaluate", {TRAVEL_TIMES: rows}, scope)
    log.info("%s: published %s %s", split.week, f"{rows.num_rows:,}", TRAVEL_TIMES.name)


def build_travel_times(forecaster: Forecaster, last: date, week: str) -> pa.Table:
    """Build one agency's rows of `travel_times`: each link, on each type of day, in each half hour."""
    timetables = forecaster.timetables
    quantum_index = timetables.quantum_index(timetables.nearest(last + timedelta(days=1))[0])
    link_counts = np.array([len(along) - 1 for along in quantum_index.stops_along_m])
    pattern = np.repeat(np.arange(len(link_counts)), link_counts)
    link_bounds = group_bounds(pattern, len(link_counts))
    predicted_s = np.stack(
        [_predict_day(forecaster, quantum_index, kind, last, link_bounds) for kind in DAY_TYPES]
    )
    ratios = _measure_spread(forecaster, quantum_index, last, link_bounds, predicted_s)

    # Links are numbered through all the patterns, and so are stops. Each pattern has one more stop than
    # it has links, so link 5, if it is in pattern 2, starts at stop 7.
    kind, half_hour, link = np.indices(predicted_s.shape).reshape(3, -1)
    stop_ids, from_stop = pc.list_flatten(quantum_index.network.paths["stop_ids"]), link + pattern[link]
    percentiles_s = (predicted_s[..., None] * ratios).reshape(-1, len(LEVELS)).T
    return TRAVEL_TIMES.build(
        agency_id=forecaster.agency.id,
        week=week,
        model_id=forecaster.record.id,
        route_id=quantum_index.route_ids.take(pattern[link]),
        pattern_id=quantum_index.pattern_ids.take(pattern[link]),
        link_index=link - link_bounds[pattern[link]],
        from_stop_id=stop_ids.take(from_stop),
        to_stop_id=stop_ids.take(from_stop + 1),
        day_type=pa.array(DAY_TYPES).take(kind),
        half_hour=half_hour,
        predicted_s=predicted_s.ravel().round(1),
        **dict(zip(("p10_s", "p50_s", "p90_s"), percentiles_s.round(1), strict=True)),
    )


def _predict_day(
    forecaster: Forecaster, quantum_index: QuantumIndex, day_type: str, last: date, link_bounds: np.ndarray
) -> np.ndarray:
    """Predict each link's seconds on a usual day of this type, as an array of (half hour, link)."""
    day, patterns = find_next_day(day_type, last), np.arange(len(link_bounds) - 1)
    clock_s = (np.arange(_HALF_HOURS) + 0.5) * _HALF_HOUR_S
    clock_s[clock_s < SERVICE_DAY_STARTS.total_seconds()] += _HALF_HOURS * _HALF_HOUR_S
    start_s = service_day_origin_s(day, quantum_index.network.feed.timezone) + clock_s
    stretches = span_patterns(
        quantum_index, np.tile(patterns, _HALF_HOURS), np.repeat(start_s, len(patterns))
    )
    calls = predict_stop_times(
        forecaster,
        forecaster.history.load_typical_builder(quantum_index, day, last),
        stretches,
        advance_clock=False,
    )
    return np.diff(calls.arrival_s)[calls.stop_index[1:] > 0].clip(min=0).reshape(_HALF_HOURS, -1)


def _measure_spread(
    forecaster: Forecaster,
    quantum_index: QuantumIndex,
    last: date,
    link_bounds: np.ndarray,
    predicted_s: np.ndarray,
) -> np.ndarray:
    """Find each link's percentiles of real time over predicted time, from the table `link_times`.

    A link with few buses takes the percentiles of all links together.
    """
    days = DateRange(last - timedelta(days=forecaster.history.rules.history_days - 1), last)
    wanted = days.covers() & (pc.field("agency_id") == forecaster.agency.id)
    wanted &= pc.field("pattern_id").isin(quantum_index.pattern_ids)
    seen = forecaster.run.lake.read(LINK_TIMES, days.weeks, columns=_OBSERVED, where=wanted)
    if not seen.num_rows:
        return np.full((link_bounds[-1], len(LEVELS)), np.nan)
    link = (
        link_bounds[index_in(seen["pattern_id"], quantum_index.pattern_ids)] + seen["link_index"].to_numpy()
    )
    clock = Clock.at(to_epoch_s(seen["departure_time"]), quantum_index.network.feed.timezone)
    half_hour = (clock.time_s // _HALF_HOUR_S).astype(int)
    took_s = seen["running_s"].to_numpy() + seen["dwell_s"].fill_null(0).to_numpy()
    ratio = took_s / predicted_s[classify_days(seen["service_date"]), half_hour, link].clip(min=1)

    order = np.lexsort((ratio, link))
    bounds = group_bounds(link[order], link_bounds[-1])
    counts = np.diff(bounds)[:, None]
    own = ratio[order].take(bounds[:-1, None] + (counts * LEVELS).astype(int), mode="clip")
    return np.where(counts >= _LEAST_BUSES, own, np.quantile(ratio, LEVELS))
