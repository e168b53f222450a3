"""Tables that Spark SQL derives from the matcher's output. None looks beyond a service day."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from schemas.tables.links import HEADWAYS


def compute_headways(visits: DataFrame) -> DataFrame:
    """Turn `stop_visits` into `headways`: the time since the bus before, by pattern and by route."""
    left_at = F.coalesce("actual_departure_time", "actual_arrival_time")
    # At a terminal the same bus ends one trajectory and starts the next. Counting departures apart from
    # arrivals keeps it from being its own bus ahead.
    passing = visits.withColumns({"event_time": left_at, "starts_here": F.col("stop_index") == 0})

    def time_since_last_bus(*same_columns: str) -> Column:
        # The stop leads because Spark sorts quickest on a first key that has many values.
        at_stop = Window.partitionBy("stop_id", "service_date", "route_id", "agency_id", *same_columns)
        in_order = at_stop.orderBy("event_time", "trajectory_id", "stop_index")
        return (F.unix_micros("event_time") - F.unix_micros(F.lag("event_time").over(in_order))) / 1e6

    gaps = passing.where(F.col("event_time").isNotNull()).withColumns(
        {
            "route_headway_s": time_since_last_bus("starts_here"),
            "headway_s": time_since_last_bus("starts_here", "pattern_id", "stop_index"),
        }
    )
    return gaps.where(F.col("route_headway_s").isNotNull()).select(*HEADWAYS.names)


def sum_traversals_by_day(traversals: DataFrame) -> DataFrame:
    """Turn `traversals` into `segment_days`."""

    def sum_exactly(name: str) -> Column:
        # Whole thousandths add up the same in any order, which floats do not.
        return (F.sum((F.col(name).cast("double") * 1000).cast("long")) / 1000).alias(name)

    days = traversals.groupBy("agency_id", "week", "service_date", "segment_id")
    return days.agg(F.count("*").alias("traversals"), sum_exactly("duration_s"), sum_exactly("length_m"))
