"""Speed and error on each segment, for the map."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.data.shingles import SplitShingles
from bustr_transit.arrow import flatten_lists, list_rows
from schemas.split import of_agencies
from schemas.tables.movement import SEGMENT_DAYS
from schemas.tables.results import SEGMENT_ERRORS


def compute_segment_errors(
    shingles: SplitShingles, test: pa.Table, model: str, errors_pct: np.ndarray
) -> pa.Table:
    """Spread a model's errors on the test `shingles` over their segments, as rows of `segment_errors`.

    Only whole shingles are timed, so a segment takes the errors of all that cross it. Its speed is from
    `segment_days`.
    """
    on_road = ~flatten_lists(test["quantum_is_stop"])
    row = list_rows(test["quantum_place"])[on_road]
    place = flatten_lists(test["quantum_place"])[on_road]
    # A stop cuts its segment into two quanta, which are one crossing.
    enters = np.r_[True, (place[1:] != place[:-1]) | (row[1:] != row[:-1])]
    row, coded = row[enters], pc.dictionary_encode(place[enters])
    segment = coded.indices.to_numpy()
    ids = pa.array([f"{key:015x}" for key in coded.dictionary.to_pylist()])
    crossings = np.bincount(segment)
    return SEGMENT_ERRORS.build(
        run_id=shingles.split.run_id,
        week=shingles.split.week,
        model=model,
        segment_id=ids,
        speed_mps=_read_speeds_mps(shingles, ids),
        mape=np.bincount(segment, abs(errors_pct)[row]) / crossings,
        bias_pct=np.bincount(segment, errors_pct[row]) / crossings,
        n=crossings,
    )


def _read_speeds_mps(shingles: SplitShingles, segment_ids: pa.Array) -> pa.ChunkedArray:
    days = shingles.split.test
    timed = of_agencies(shingles.config) & days.covers() & (pc.field("duration_s") > 0)
    daily = shingles.lake.read(SEGMENT_DAYS, days.weeks, where=timed).sort_by("service_date")
    sums = daily.group_by("segment_id", use_threads=False).aggregate(
        [("length_m", "sum"), ("duration_s", "sum")]
    )
    speeds = pc.divide(sums["length_m_sum"], sums["duration_s_sum"])
    return speeds.take(pc.index_in(segment_ids, sums["segment_id"]))
