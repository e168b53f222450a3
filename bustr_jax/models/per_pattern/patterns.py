"""The patterns that are worth a model each, and why the others are not."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import index_in
from bustr_transit.network.model import Network, load_networks
from schemas.config import Config
from schemas.errors import ConfigError
from schemas.lake import Lake
from schemas.records import Entry
from schemas.split import Split
from schemas.tables.movement import TRAJECTORIES
from schemas.weeks import DateRange


class PatternInfo(Entry):
    """A pattern as it was on the training days. The tuples have an element per stop."""

    agency_id: str
    pattern_id: str
    route_id: str
    route_name: str
    timezone: str
    train_runs: int
    validation_runs: int
    stop_ids: tuple[str, ...]
    stops_m: tuple[float, ...]
    latitudes: tuple[float, ...]
    longitudes: tuple[float, ...]
    intersections: tuple[float, ...]  # passed since the start; 0 without OpenStreetMap
    signals: tuple[float, ...]

    @property
    def label(self) -> str:
        return f"{self.route_name} ({self.pattern_id[:6]})"

    @property
    def links(self) -> int:
        return len(self.stop_ids) - 1

    def is_called(self, name: str) -> bool:
        return name in (self.route_name, self.route_id, self.pattern_id)


def find_lines(lake: Lake, config: Config, split: Split) -> list[PatternInfo]:
    """The patterns of the config's routes that ran on the training days, busiest first."""
    lines = [line for agency in config.agency for line in _lines_of(lake, agency.id, split)]
    lines.sort(key=lambda line: (-line.train_runs, line.pattern_id))
    if not (routes := config.tasks.routes):
        return lines
    named = [line for line in lines if any(map(line.is_called, routes))]
    if lines and not named:
        some = ", ".join(list(dict.fromkeys(line.route_name for line in lines))[:20])
        raise ConfigError(
            f"tasks.routes: none of {', '.join(routes)} ran on {split.train}", f"Name routes such as {some}."
        )
    return named


def shortfall(line: PatternInfo, min_runs: int) -> str | None:
    """Why a pattern has too little data for any of the models."""
    if line.train_runs < min_runs:
        return f"it has {line.train_runs} runs on the training days, and tasks.min_runs is {min_runs}"
    return None if line.validation_runs else "it has no runs on the validation days"


def _lines_of(lake: Lake, agency_id: str, split: Split) -> list[PatternInfo]:
    def runs(days: DateRange) -> Counter[str]:
        where = (pc.field("agency_id") == agency_id) & days.covers()
        rows = lake.read(TRAJECTORIES, days.weeks, columns=["pattern_id"], where=where)
        return Counter(rows["pattern_id"].to_pylist())

    train, validation = runs(split.train), runs(split.validation)
    # Of the versions that have a pattern, the one of highest precedence comes last, and so stays.
    paths = {
        path["pattern_id"]: (network, path)
        for network in load_networks(lake, agency_id, split.train.first, split.train.last)
        for path in network.paths.filter(
            pc.field("pattern_id").isin(pa.array(train, pa.string()))
        ).to_pylist()
    }
    return [_describe(*found, train[pattern], validation[pattern]) for pattern, found in paths.items()]


def _describe(network: Network, path: dict[str, Any], train_runs: int, validation_runs: int) -> PatternInfo:
    feed = network.feed
    stops = feed.stops.take(index_in(pa.array(path["stop_ids"]), feed.stops["stop_id"]))
    segments = index_in(pa.array(path["segment_ids"]), network.segments["segment_id"])
    passed = np.searchsorted(path["segment_ends_m"], path["stops_along_m"], "right")

    def counted(name: str) -> list[float]:
        return np.r_[0, np.cumsum(network.segments[name].take(segments).fill_null(0))][passed].tolist()

    pattern = feed.patterns.filter(pc.field("pattern_id") == path["pattern_id"])
    return PatternInfo(
        agency_id=feed.agency_id,
        pattern_id=path["pattern_id"],
        route_id=path["route_id"],
        route_name=pattern["route_name"][0].as_py(),
        timezone=feed.timezone,
        train_runs=train_runs,
        validation_runs=validation_runs,
        stop_ids=path["stop_ids"],
        stops_m=path["stops_along_m"],
        latitudes=stops["latitude"].to_pylist(),
        longitudes=stops["longitude"].to_pylist(),
        intersections=counted("intersections"),
        signals=counted("signals"),
    )
