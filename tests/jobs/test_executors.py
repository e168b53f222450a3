import json
from datetime import UTC, datetime

import pyarrow as pa
import pytest

from jobs.ledger.kinds import KINDS_BY_NAME
from jobs.spark.executors.ingest import Sifter, with_rank
from jobs.spark.executors.match import keep_groups_whole
from schemas.tables.audit import FUNNEL, REJECTED_ROWS
from schemas.tables.observations import PINGS

SORTED_PINGS = with_rank(PINGS).build(
    input_rank=0,
    agency_id="city",
    week="2024-W01",
    vehicle_id=["1", "1", "1", "1", "2", "2"],
    event_time=[datetime(2024, 1, 1, 12, minute, tzinfo=UTC) for minute in (0, 1, 1, 1, 1, 2)],
    latitude=[10.0, 11.0, 12.0, 13.0, 14.0, 15.0],
    longitude=0.0,
    source="pings.csv",
)


@pytest.mark.parametrize("batch_rows", [1, 2, 3, 6])
def test_a_repeated_ping_is_rejected_wherever_the_batches_are_cut(batch_rows):
    yielded = list(
        Sifter(KINDS_BY_NAME["pings"], "UTC", {}, (), []).dedupe(iter(SORTED_PINGS.to_batches(batch_rows)))
    )
    kept, rejected, funnel = (pa.concat_tables(r[t] for r in yielded) for t in (PINGS, REJECTED_ROWS, FUNNEL))
    assert kept["latitude"].to_pylist() == [10, 11, 14, 15]
    assert [json.loads(record)["latitude"] for record in rejected["record"].to_pylist()] == [12, 13]
    assert sum(funnel["rows"].to_pylist()) == 4


@pytest.mark.parametrize(
    ("batches", "expected"),
    [(["aab", "bbc"], ["aa", "bbb", "c"]), (["a", "a", "ab"], ["aaa", "b"]), ([], [])],
)
def test_a_bus_whose_pings_straddle_batches_reaches_the_matcher_whole(batches, expected):
    given = (pa.record_batch({"vehicle_id": list(batch)}) for batch in batches)
    recut = keep_groups_whole(given, ["vehicle_id"])
    assert ["".join(rows["vehicle_id"].to_pylist()) for rows in recut] == expected
