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
from schemas.records import StoredValue
from schemas.split import Split
from schemas.tables.movement import TRAJECTORIES
from schemas.weeks import DateRange


class PatternInfo(StoredValue):
    """A pattern as it was on the training days. The tuples have an element per stop."""

    agency_id: str
    pattern_id: str
    route_id: str
    route_name: str
    timezone: str
    train_runs: int  # trajectories on the training days
    validation_runs: int
    stop_ids: tuple[str, ...]
    stops_m: tuple[float, ...]
    latitudes: tuple[float, ...]
    longitudes: tuple[float, ...]
    intersections: tuple[float, ...]  # passed since the start; 0 without OpenStreetMap
    signals: tuple[float, ...]

    @property
    def label(self) -> str:
        """How messages and slices name the pattern."""
        return f"{self.route_name} ({self.pattern_id[:6]})"

    @property
    def links(self) -> int:
        """The number of stop-to-stop links."""
        return len(self.stop_ids) - 1

    def is_called(self, name: str) -> bool:
        """Tell whether this is the route's name, the route's id or the pattern's id."""
        return name in (self.route_name, self.route_id, self.pattern_id)


def find_patterns(lake: Lake, config: Config, split: Split) -> list[PatternInfo]:
    """Find the patterns of the config's routes that ran on the training days, busiest first."""
    patterns = [pattern for agency in config.agency for pattern in _read_patterns(lake, agency.id, split)]
    patterns.sort(key=lambda pattern: (-pattern.train_runs, pattern.pattern_id))
    if not (routes := config.tasks.routes):
        return patterns
    named = [pattern for pattern in patterns if any(map(pattern.is_called, routes))]
    if patterns and not named:
        some = ", ".join(list(dict.fromkeys(pattern.route_name for pattern in patterns))[:20])
        raise ConfigError(
            f"tasks.routes: none of {', '.join(routes)} ran on {split.train}", f"Name routes such as {some}."
        )
    return named


def explain_shortfall(pattern: PatternInfo, min_runs: int) -> str | None:
    """Say why a pattern has too little data for any of the models; None if it has enough."""
    if pattern.train_runs < min_runs:
        return f"it has {pattern.train_runs} runs on the training days, and tasks.min_runs is {min_runs}"
    return None if pattern.validation_runs else "it has no runs on the validation days"


def _read_patterns(lake: Lake, agency_id: str, split: Split) -> list[PatternInfo]:
    def count_trajectories(days: DateRange) -> Counter[str]:
        where = (pc.field("agency_id") == agency_id) & days.covers()
        rows = lake.read(TRAJECTORIES, days.weeks, columns=["pattern_id"], where=where)
        return Counter(rows["pattern_id"].to_pylist())

    train, validation = count_trajectories(split.train), count_trajectories(split.validation)
    # Of the versions that have a pattern, the one of highest precedence comes last, and so stays.
    paths = {
        path["pattern_id"]: (network, path)
        for network in load_networks(lake, agency_id, split.train.first, split.train.last)
        for path in network.paths.filter(
            pc.field("pattern_id").isin(pa.array(train, pa.string()))
        ).to_pylist()
    }
    return [_describe(*found, train[pattern], validation[pattern]) for pattern, found in paths.items()]


def _describe(network: Network, path: dict[str, Any], train_count: int, validation_count: int) -> PatternInfo:
    feed = network.feed
    stops = feed.stops.take(index_in(pa.array(path["stop_ids"]), feed.stops["stop_id"]))
    segments = index_in(pa.array(path["segment_ids"]), network.segments["segment_id"])
    passed = np.searchsorted(path["segment_ends_m"], path["stops_along_m"], "right")

    def count_passed(name: str) -> list[float]:
        return np.r_[0, np.cumsum(network.segments[name].take(segments).fill_null(0))][passed].tolist()

    pattern = feed.patterns.filter(pc.field("pattern_id") == path["pattern_id"])
    return PatternInfo(
        agency_id=feed.agency_id,
        pattern_id=path["pattern_id"],
        route_id=path["route_id"],
        route_name=pattern["route_name"][0].as_py(),
        timezone=feed.timezone,
        train_runs=train_count,
        validation_runs=validation_count,
        stop_ids=path["stop_ids"],
        stops_m=path["stops_along_m"],
        latitudes=stops["latitude"].to_pylist(),
        longitudes=stops["longitude"].to_pylist(),
        intersections=count_passed("intersections"),
        signals=count_passed("signals"),
    )
