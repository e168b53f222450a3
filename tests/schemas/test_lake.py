from dataclasses import replace

import pytest
from deltalake import DeltaTable

from schemas.errors import FormatError
from schemas.lake import Lake
from schemas.table import INT, STRING, Column, list_of
from schemas.tables.audit import FUNNEL


def funnel(agency_id, week, rows):
    return FUNNEL.build(
        agency_id=agency_id, week=week, stage="ingest", input="pings", outcome="kept", rows=rows
    )


def write(lake, agency_id, week, rows):
    lake.replace(FUNNEL, funnel(agency_id, week, rows), {"agency_id": [agency_id], "week": [week]})


def test_a_write_replaces_only_its_scope_whatever_the_ids_hold(tmp_path):
    lake, odd = Lake(str(tmp_path / "a home")), "x') OR ('1'='1"
    for agency_id, week, rows in (
        ("a", "2024-W01", 1),
        (odd, "2024-W01", 2),
        (odd, "2024-W02", 3),
        (odd, "2024-W01", 4),
    ):
        write(lake, agency_id, week, rows)
    assert sorted(lake.read(FUNNEL)["rows"].to_pylist()) == [1, 3, 4]
    assert lake.read(FUNNEL, ["2024-W02"])["rows"].to_pylist() == [3]
    assert lake.weeks(FUNNEL) == ["2024-W01", "2024-W02"]


def test_a_pinned_lake_does_not_see_later_writes(tmp_path):
    lake = Lake(str(tmp_path))
    write(lake, "a", "2024-W01", 1)
    pinned = lake.pinned([FUNNEL])
    write(lake, "a", "2024-W01", 2)
    assert [view.read(FUNNEL)["rows"].to_pylist() for view in (pinned, lake)] == [[1], [2]]


def test_a_table_from_a_newer_release_is_neither_read_nor_written(tmp_path):
    lake = Lake(str(tmp_path))
    write(lake, "a", "2024-W01", 1)
    DeltaTable(lake.uri(FUNNEL)).alter.set_table_properties(
        {"bustr.formatVersion": "2"}, raise_if_not_exists=False
    )
    with pytest.raises(FormatError, match=r"format 2.*Upgrade bustr"):
        lake.read(FUNNEL)
    with pytest.raises(FormatError):
        write(lake, "a", "2024-W01", 2)


def test_a_stored_table_takes_columns_that_were_declared_later(tmp_path):
    lake = Lake(str(tmp_path))
    write(lake, "a", "2024-W01", 1)
    write(lake, "b", "2024-W01", 2)
    new = (
        Column("note", STRING, "A note.", optional=True),
        Column("sizes", list_of(INT), "Sizes.", optional=True),
    )
    wider = replace(FUNNEL, columns=(*FUNNEL.columns[:2], *new, *FUNNEL.columns[2:]))
    assert lake.read(wider)["note"].to_pylist() == [None, None]

    rows = wider.from_records([funnel("b", "2024-W01", 3).to_pylist()[0] | {"note": "new", "sizes": [4]}])
    lake.replace(wider, rows, {"agency_id": ["b"], "week": ["2024-W01"]})
    for stored in (lake.read(wider), DeltaTable(lake.uri(wider)).to_pyarrow_dataset().to_table()):
        assert stored.sort_by("rows").select(["rows", "note", "sizes"]).to_pydict() == {
            "rows": [1, 3],
            "note": [None, "new"],
            "sizes": [None, [4]],
        }
