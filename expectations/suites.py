"""What must be true of each table: its declared columns, and statements about buses.

A suite sees a list column as the lists' lengths.
"""

from collections.abc import Iterator

import great_expectations.expectations as gxe

from schemas.table import Column, Table
from schemas.tables.links import HEADWAYS, LINK_TIMES
from schemas.tables.movement import SEGMENT_DAYS, STOP_VISITS, TRAJECTORIES, TRAVERSALS
from schemas.tables.network import PATHS
from schemas.tables.observations import PINGS, REPORTED_VISITS, ROAD_SPEEDS
from schemas.tables.shingles import QUANTA, SHINGLES
from schemas.tables.timetable import FEEDS, PATTERNS, TRIPS

# These are built by grouping on their key, or from stop visits whose key was checked. Checking it again would
# cost a shuffle, and could never fail.
_GROUPED_BY_KEY = (PINGS, REPORTED_VISITS, ROAD_SPEEDS, SEGMENT_DAYS, LINK_TIMES, HEADWAYS)


def list_expectations(table: Table) -> list[gxe.Expectation]:
    """List a table's suite. Each expectation's description is the statement that it checks."""
    declared = [expectation for column in table.columns for expectation in _expect_as_declared(column)]
    return [*declared, *_expect_unique_key(table), *_expect_plausible_buses(table)]


def _expect_as_declared(column: Column) -> Iterator[gxe.Expectation]:
    name = column.name
    if not column.optional:
        yield gxe.ExpectColumnValuesToNotBeNull(column=name, description=f"every row has its {name}")
    if column.between:
        low, high = column.between
        bounds = f"at least {low}" if high is None else f"between {low} and {high}"
        yield gxe.ExpectColumnValuesToBeBetween(
            column=name, min_value=low, max_value=high, description=f"{name} is {bounds}"
        )
    if column.one_of:
        yield gxe.ExpectColumnValuesToBeInSet(
            column=name,
            value_set=list(column.one_of),
            description=f"{name} is one of {', '.join(column.one_of)}",
        )


def _expect_unique_key(table: Table) -> Iterator[gxe.Expectation]:
    if table in _GROUPED_BY_KEY:
        return
    statement = f"no two rows share their {', '.join(table.key)}"
    if len(table.key) == 1:
        yield gxe.ExpectColumnValuesToBeUnique(column=table.key[0], description=statement)
    elif table.key:
        yield gxe.ExpectCompoundColumnsToBeUnique(column_list=list(table.key), description=statement)


def _expect_plausible_buses(table: Table) -> list[gxe.Expectation]:
    if table is FEEDS:
        return [_expect_in_order("start_date", "end_date", "a timetable starts before it ends")]
    if table is PATTERNS:
        return [_expect_above("stop_ids", 1, "a pattern has two stops or more")]
    if table is TRIPS:
        return [_expect_same_length("stop_sequences", "arrivals_s", "a trip has a time at each of its stops")]
    if table is PATHS:
        return [
            _expect_same_length("stop_ids", "stops_along_m", "every stop has a place on its path"),
            _expect_same_length("segment_ids", "segment_ends_m", "every segment has a place on its path"),
        ]
    if table is TRAJECTORIES:
        return [
            _expect_in_order("start_time", "end_time", "a run starts before it ends"),
            _expect_in_order("start_m", "end_m", "a bus moves forward along its pattern"),
        ]
    if table is STOP_VISITS:
        return [
            _expect_in_order("actual_arrival_time", "actual_departure_time", "a bus arrives before it leaves")
        ]
    if table is TRAVERSALS:
        return [_expect_in_order("enter_time", "known_time", "a traversal is not known before it happens")]
    if table is SHINGLES:
        return [
            _expect_above("duration_s", 0, "a shingle takes time"),
            _expect_above("car_time_s", 0, "traffic takes time over a shingle"),
            _expect_above(QUANTA[0].name, 0, "a shingle has quanta"),
            _expect_same_length("quantum_length_m", "quantum_speed_mps", "every quantum has a speed"),
        ]
    return []


def _expect_in_order(earlier: str, later: str, statement: str) -> gxe.Expectation:
    return gxe.ExpectColumnPairValuesAToBeGreaterThanB(
        column_A=later,
        column_B=earlier,
        or_equal=True,
        ignore_row_if="either_value_is_missing",
        description=statement,
    )


def _expect_above(column: str, floor: float, statement: str) -> gxe.Expectation:
    return gxe.ExpectColumnValuesToBeBetween(
        column=column, min_value=floor, strict_min=True, description=statement
    )


def _expect_same_length(one: str, other: str, statement: str) -> gxe.Expectation:
    return gxe.ExpectColumnPairValuesToBeEqual(column_A=one, column_B=other, description=statement)
