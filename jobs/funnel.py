"""Count what became of a stage's input rows."""

import pyarrow as pa

from schemas.tables.audit import FUNNEL


def count_outcomes(
    weeks: pa.ChunkedArray, outcome: pa.ChunkedArray | str, **labels: pa.ChunkedArray | str
) -> pa.Table:
    """Rows of `funnel` for one batch, from each input row's week and outcome."""
    return total_funnel(FUNNEL.build(week=weeks, outcome=outcome, rows=1, **labels))


def total_funnel(counts: pa.Table) -> pa.Table:
    totals = counts.group_by(FUNNEL.key).aggregate([("rows", "sum")])
    return FUNNEL.conform(totals.rename_columns({"rows_sum": "rows"}))
