"""Segments whose streets were cut again. Nothing that is keyed by their ids may answer a question."""

import pyarrow as pa
import pyarrow.compute as pc

from schemas.errors import BustrError
from schemas.lake import Lake
from schemas.tables.movement import SEGMENT_DAYS
from schemas.tables.network import SEGMENTS
from schemas.weeks import DateRange


class RetiredSegmentsError(BustrError):
    """A model or a stored week is keyed by segments that the network no longer has."""

    code = "retired-segments"


def list_retired_segments(lake: Lake, of_agencies: pc.Expression) -> pa.Array:
    """List the ids of some agencies' retired segments. Most lakes have none."""
    rows = lake.read(SEGMENTS, columns=["segment_id"], where=of_agencies & pc.field("is_retired"))
    return rows["segment_id"].combine_chunks()


def refuse_retired_history(lake: Lake, agency_id: str, retired: pa.Array, days: DateRange) -> None:
    """Raise an error if any of these days was matched to retired segments, and has not been matched since."""
    if not len(retired):
        return
    wanted = (pc.field("agency_id") == agency_id) & days.covers() & pc.field("segment_id").isin(retired)
    if weeks := pc.unique(
        lake.read(SEGMENT_DAYS, days.weeks, columns=["week"], where=wanted)["week"]
    ).to_pylist():
        raise RetiredSegmentsError(
            f"The streets of agency {agency_id} were cut again, but the old segments are still in "
            f"{', '.join(sorted(weeks))}",
            "Run `bustr run`, with no --weeks, to rebuild it and retrain.",
        )
