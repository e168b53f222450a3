"""The views. Each is a file of `sql/` whose heading says what a row is and what each new column means."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

from schemas.tables.common import (
    AGENCY_ID,
    DIRECTION_ID,
    PATTERN_ID,
    ROUTE_ID,
    SEGMENT_ID,
    SERVICE_DATE,
    STOP_ID,
    WEEK,
)

_SHARED_MEANINGS = {
    column.name: column.meaning
    for column in (AGENCY_ID, DIRECTION_ID, PATTERN_ID, ROUTE_ID, SEGMENT_ID, SERVICE_DATE, STOP_ID, WEEK)
} | {
    "route_name": "The public name of the route.",
    "headsign": "Where its buses say that they go; over several trips, the most common.",
    "day_type": "`weekday`, `saturday`, `sunday` or `holiday`: the service that the timetable runs that day.",
    "period": "The part of the day by the agency's clock, such as `06:00-09:00`.",
}


@dataclass(frozen=True)
class View:
    """A view's SQL, with what its rows and columns mean."""

    name: str
    row: str  # what one row is
    meanings: dict[str, str]
    sql: str


@cache
def all_views() -> dict[str, View]:
    """Read every view of `sql/`, by name."""
    return {path.stem: _read_view(path) for path in sorted(Path(__file__).with_name("sql").glob("*.sql"))}


def _read_view(path: Path) -> View:
    heading, sql = path.read_text(encoding="utf-8").split("\n\n", 1)
    row, *columns = (line.removeprefix("-- ") for line in heading.splitlines())
    meanings = dict(line.split(": ", 1) for line in columns)
    return View(path.stem, row.removeprefix("One row is ").rstrip("."), _SHARED_MEANINGS | meanings, sql)
