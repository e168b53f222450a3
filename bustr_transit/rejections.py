"""Rows that are set aside, kept with their reason."""

from typing import Any

import pyarrow as pa

from schemas.tables.audit import REJECTED_ROWS


def rejections(records: pa.Table, **columns: Any) -> pa.Table:
    """Rows of `rejected_rows` that hold `records` as JSON. Other columns are one value, or one a record."""
    if not records.num_rows:
        return REJECTED_ROWS.empty()
    lines = records.to_pandas().to_json(orient="records", lines=True, date_format="iso", force_ascii=False)
    return REJECTED_ROWS.build(record=lines.removesuffix("\n").split("\n"), **columns)
