"""A file's column statistics as a Delta log keeps them, which let any engine skip the file."""

import json
import math
from collections import defaultdict
from datetime import date, datetime, timedelta
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

# Ids and file names fit. Longer text, such as a rejected row, would only swell the log.
_MAX_TEXT_LENGTH = 100


def describe_columns(footer: pq.FileMetaData, schema: pa.Schema) -> str:
    """Write a file's row count, and each plain column's bounds and nulls, as the JSON of Delta's `stats`.

    They come from the Parquet footer, so no row is read. A bound that is not known is left out.
    """
    by_column = defaultdict(list)
    for group in map(footer.row_group, range(footer.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema in schema.names:  # a list's path goes on to its elements
                by_column[chunk.path_in_schema].append(chunk.statistics)
    lowest, highest, nulls = {}, {}, {}
    for name, groups in by_column.items():
        if any(group is None for group in groups):
            continue
        nulls[name] = sum(group.null_count for group in groups)
        filled = [group for group in groups if group.num_values]
        if filled and all(group.has_min_max for group in filled):
            low = _spell_bound(min(group.min for group in filled), round_up=False)
            high = _spell_bound(max(group.max for group in filled), round_up=True)
            if low is not None and high is not None:
                lowest[name], highest[name] = low, high
    return json.dumps(
        {"numRecords": footer.num_rows, "minValues": lowest, "maxValues": highest, "nullCount": nulls}
    )


def _spell_bound(value: Any, *, round_up: bool) -> str | float | None:
    if isinstance(value, datetime):  # Delta keeps milliseconds
        rounded = value + timedelta(microseconds=999 * round_up)
        return rounded.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, str):
        return value if len(value) <= _MAX_TEXT_LENGTH else None
    return value if type(value) in (int, float) and math.isfinite(value) else None
