"""Headways, from stop visits. They do not look beyond a service day, so weeks are independent."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from schemas.tables.links import HEADWAYS


def headways(visits: DataFrame) -> DataFrame:
    """Rows of `HEADWAYS`."""
    left = F.coalesce("actual_departure_time", "actual_arrival_time")
    # At a terminal one bus ends a run and starts the next, which is no second bus.
    passing = visits.withColumns({"event_time": left, "starts_here": F.col("stop_index") == 0})

    def since_last(*alike: str) -> Column:
        # The stop leads because Spark sorts quickest on a first key that has many values.
        at_stop = Window.partitionBy("stop_id", "service_date", "route_id", "agency_id", *alike)
        in_turn = at_stop.orderBy("event_time", "trajectory_id", "stop_index")
        return (F.unix_micros("event_time") - F.unix_micros(F.lag("event_time").over(in_turn))) / 1e6

    gaps = passing.where(F.col("event_time").isNotNull()).withColumns(
        {
            "route_headway_s": since_last("starts_here"),
            "headway_s": since_last("starts_here", "pattern_id", "stop_index"),
        }
    )
    return gaps.where(F.col("route_headway_s").isNotNull()).select(*HEADWAYS.names)
