"""Operators that number their buses alike."""

import pyarrow as pa

from tests.bustr_transit.matching.town import EIGHT, east, match, pings


def drive_for(operator, start_s):
    rows = pings(east().drive(start_s), vehicle="1")
    return rows.set_column(
        rows.column_names.index("operator_id"), "operator_id", pa.repeat(operator, len(rows))
    )


def test_a_bus_has_the_same_name_whether_or_not_other_weeks_are_matched_with_it():
    earlier_s = EIGHT - 3 * 86_400
    alone = drive_for("A", EIGHT)
    every_week = pa.concat_tables([alone, drive_for("A", earlier_s), drive_for("B", earlier_s + 5)])
    partial = match([east()], alone).trajectories
    full = match([east()], every_week.sort_by("event_time")).trajectories
    assert full.vehicle_id.tolist() == ["1", "A:1", "B:1"]
    assert partial.trajectory_id.tolist() == full.trajectory_id.tolist()[:1]
