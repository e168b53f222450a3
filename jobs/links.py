"""Link times and headways, from stop visits. Neither looks beyond a service day, so weeks are independent."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from schemas.tables.links import HEADWAYS, LINK_TIMES


def link_times(visits: DataFrame) -> DataFrame:
    """Rows of `LINK_TIMES`. Where a visit is missing, the links on both sides of it are too."""
    along_run = Window.partitionBy("agency_id", "trajectory_id").orderBy("stop_index")

    def at_next(column: Column | str) -> Column:
        return F.lead(column).over(along_run)

    pairs = visits.withColumns(
        {
            "link_index": F.col("stop_index"),
            "next_index": at_next("stop_index"),
            "from_stop_id": F.col("stop_id"),
            "to_stop_id": at_next("stop_id"),
            "length_m": at_next("along_m") - F.col("along_m"),
            "departure_time": _left(),
            "running_s": _seconds_between(_left(), at_next(_reached())),
            "dwell_s": _seconds_between(F.col("actual_arrival_time"), F.col("actual_departure_time")),
            "known_time": F.greatest("known_time", at_next("known_time")),
        }
    )
    is_link = (F.col("next_index") == F.col("link_index") + 1) & (F.col("running_s") >= 0)
    return pairs.where(is_link).select(*LINK_TIMES.names)


def headways(visits: DataFrame) -> DataFrame:
    """Rows of `HEADWAYS`."""
    # At a terminal one bus ends a run and starts the next, which is no second bus.
    passing = visits.withColumns({"event_time": _left(), "starts_here": F.col("stop_index") == 0})

    def since_last(*alike: str) -> Column:
        at_stop = Window.partitionBy("agency_id", "service_date", "route_id", "stop_id", *alike)
        in_turn = at_stop.orderBy("event_time", "trajectory_id", "stop_index")
        return _seconds_between(F.lag("event_time").over(in_turn), F.col("event_time"))

    gaps = passing.where(F.col("event_time").isNotNull()).withColumns(
        {
            "route_headway_s": since_last("starts_here"),
            "headway_s": since_last("starts_here", "pattern_id", "stop_index"),
        }
    )
    return gaps.where(F.col("route_headway_s").isNotNull()).select(*HEADWAYS.names)


def _left() -> Column:
    return F.coalesce("actual_departure_time", "actual_arrival_time")


def _reached() -> Column:
    return F.coalesce("actual_arrival_time", "actual_departure_time")


def _seconds_between(earlier: Column, later: Column) -> Column:
    return (F.unix_micros(later) - F.unix_micros(earlier)) / 1e6
