"""Count what became of a stage's input rows."""

import pyarrow as pa

from schemas.tables.audit import FUNNEL


def count_outcomes(
    weeks: pa.ChunkedArray, outcome: pa.ChunkedArray | str, **labels: pa.ChunkedArray | str
) -> pa.Table:
    """Count one batch into rows of `funnel`, from each input row's week and outcome."""
    return sum_funnel(FUNNEL.build(week=weeks, outcome=outcome, rows=1, **labels))


def sum_funnel(counts: pa.Table) -> pa.Table:
    """Add up the rows of `funnel` that share a key, such as those of several tasks."""
    totals = counts.group_by(FUNNEL.key).aggregate([("rows", "sum")])
    return FUNNEL.conform(totals.rename_columns({"rows_sum": "rows"}))
