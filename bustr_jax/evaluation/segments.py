"""Speed and error on each segment, for the map."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.data.examples import Examples
from schemas.split import of_agencies
from schemas.tables.movement import SEGMENT_DAYS
from schemas.tables.results import SEGMENT_ERRORS


def segment_errors(examples: Examples, test: pa.Table, model: str, errors_pct: np.ndarray) -> pa.Table:
    """Only whole shingles are timed, so a segment takes the errors of all that cross it."""
    on_road = ~pc.list_flatten(test["quantum_is_stop"]).to_numpy()
    row = pc.list_parent_indices(test["quantum_place"]).to_numpy()[on_road]
    place = pc.list_flatten(test["quantum_place"]).to_numpy()[on_road]
    # A stop cuts its segment into two quanta, which are one crossing.
    enters = np.r_[True, (place[1:] != place[:-1]) | (row[1:] != row[:-1])]
    row, coded = row[enters], pc.dictionary_encode(place[enters])
    segment = coded.indices.to_numpy()
    ids = pa.array([f"{key:015x}" for key in coded.dictionary.to_pylist()])
    crossings = np.bincount(segment)
    return SEGMENT_ERRORS.build(
        run_id=examples.split.run_id,
        week=examples.split.week,
        model=model,
        segment_id=ids,
        speed_mps=_speeds_mps(examples, ids),
        mape=np.bincount(segment, abs(errors_pct)[row]) / crossings,
        bias_pct=np.bincount(segment, errors_pct[row]) / crossings,
        n=crossings,
    )


def _speeds_mps(examples: Examples, segment_ids: pa.Array) -> pa.ChunkedArray:
    days = examples.split.test
    timed = of_agencies(examples.config) & days.covers() & (pc.field("duration_s") > 0)
    daily = examples.lake.read(SEGMENT_DAYS, days.weeks, where=timed).sort_by("service_date")
    sums = daily.group_by("segment_id", use_threads=False).aggregate(
        [("length_m", "sum"), ("duration_s", "sum")]
    )
    speeds = pc.divide(sums["length_m_sum"], sums["duration_s_sum"])
    return speeds.take(pc.index_in(segment_ids, sums["segment_id"]))
