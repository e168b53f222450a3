"""Write files of stop times, and read them as the ingest stage does."""

from collections import Counter
from typing import NamedTuple

import pyarrow as pa

from bustr_transit.clock import to_local_time
from bustr_transit.feeds.files import list_files
from bustr_transit.feeds.visits import read_stop_visits
from bustr_transit.feeds.visits.merging import merge_visits
from schemas.config.agency import Agency
from schemas.config.platform import Storage
from schemas.tables.audit import FUNNEL, REJECTED_ROWS
from schemas.tables.observations import REPORTED_VISITS

ZONE = "America/Chicago"
EIGHT = 1_709_647_200  # 08:00 there on 5 March 2024


class ReadVisits(NamedTuple):
    visits: list[dict]
    outcomes: Counter  # of the rows that were not kept

    def pick(self, *names):
        """List some columns, with times as seconds after `EIGHT`."""

        def show(value):
            return value.timestamp() - EIGHT if hasattr(value, "timestamp") else value

        return [tuple(show(visit[name]) for name in names) for visit in self.visits]

    @property
    def times(self):
        return self.pick("stop_id", "actual_arrival_time", "actual_departure_time")


def clock(after_eight_s, spelling="%H:%M:%S"):
    return to_local_time(EIGHT + after_eight_s, ZONE).strftime(spelling)


def full(after_eight_s):
    return clock(after_eight_s, "%Y-%m-%d %H:%M:%S")


def csv(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def read_files(folder, files, **settings):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    agency = Agency(id="city", gtfs="gtfs.zip", **settings)
    parts = list(read_stop_visits(list_files(str(folder), Storage()), agency, ZONE))
    merged = merge_visits(pa.concat_tables([REPORTED_VISITS.empty(), *(p[REPORTED_VISITS] for p in parts)]))
    outcomes = Counter(
        reason for rows in (*parts, merged) for reason in rows[REJECTED_ROWS]["reason"].to_pylist()
    )
    outcomes.update({row["outcome"]: row["rows"] for row in merged[FUNNEL].to_pylist()})
    return ReadVisits(merged[REPORTED_VISITS].to_pylist(), outcomes)
