"""Read `shingles` a batch at a time, and tell which route and areas each row is on."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from schemas.config import Config
from schemas.lake import Lake
from schemas.split import of_agencies
from schemas.tables.shingles import SHINGLES
from schemas.tables.timetable import PATTERNS
from schemas.weeks import DateRange

AREA = "quantum_cell_12_5"  # the column whose cells count as areas

_BATCH_ROWS = 16_384  # about 50 MB of shingles


def scan_shingles(
    lake: Lake, config: Config, days: DateRange, columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    """Stream the `shingles` of the config's agencies on some days, in no set order."""
    return lake.dataset(SHINGLES, days.weeks).to_batches(
        list(dict.fromkeys(columns)),
        of_agencies(config) & days.covers(),
        batch_size=_BATCH_ROWS,
        batch_readahead=2,
        fragment_readahead=2,
    )


def name_routes(lake: Lake, config: Config, shingles: pa.Table) -> pa.ChunkedArray:
    """Look up each row's public route name in `patterns`, since names outlive a feed's route ids.

    With several agencies, the agency's id comes first: `ttc: 501`.
    """
    patterns = lake.read(PATTERNS, columns=["pattern_id", "route_name"], where=of_agencies(config))
    names = patterns["route_name"].take(pc.index_in(shingles["pattern_id"], patterns["pattern_id"]))
    names = pc.coalesce(names, shingles["route_id"])
    several = len(config.agency) > 1
    return pc.binary_join_element_wise(shingles["agency_id"], names, ": ") if several else names


def has_flagged_quantum(lists: pa.Array | pa.ChunkedArray, flags: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Tell which rows of a list column have a flagged quantum, given one flag for each of its elements.

    The lists `[[a, b], [c]]` with the flags `[False, True, False]` give `[True, False]`.
    """
    rows = pc.list_parent_indices(lists).filter(flags).to_numpy()
    return np.bincount(rows, minlength=len(lists)) > 0
