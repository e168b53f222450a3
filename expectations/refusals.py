"""The error for rows that break a rule, and the one rule that no suite holds: every number is finite."""

import json
from typing import Any

import pyarrow.dataset as ds

from schemas.errors import GateError
from schemas.table import Table, select_not_finite

SAMPLE_ROWS = 5
IS_FINITE = "no number is NaN or infinite"


def refuse_not_finite(table: Table, not_finite: ds.Dataset, total_rows: int) -> None:
    """Raise `GateError` if `not_finite`, which is what `select_not_finite` found of the table, has rows.

    Great Expectations cannot check this: pandas takes a NaN for a null, Spark takes it for the largest
    number, and neither looks inside a list.
    """
    if count := not_finite.count_rows():
        samples = not_finite.head(SAMPLE_ROWS)
        columns = [name for name in table.names if len(select_not_finite(samples.select([name])))]
        rule = f"{IS_FINITE}, as in {', '.join(columns)}"
        raise build_refusal(table, rule, count, total_rows, table.flatten(samples).to_pylist())


def build_refusal(
    table: Table, rule: str, count: int, total_rows: int, samples: list[dict[str, Any]]
) -> GateError:
    """Build the error for `count` rows that break a rule. A NaN in a sample becomes text, for JSON."""
    return GateError(
        f"{table.name}: {count:,} of {total_rows:,} rows break the rule that {rule}",
        "Nothing was published. Mend the input that the sample rows come from, and run the stage again.",
        json.loads(json.dumps(samples, default=str), parse_constant=str),
    )
