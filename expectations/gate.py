"""Write, audit, publish: no rows reach a table until all that come with them have passed their suites."""

import json
from functools import cache
from typing import Any

import great_expectations as gx
import pyarrow as pa
import pyarrow.compute as pc
from great_expectations.data_context.types.base import ProgressBarsConfig

from expectations.suites import expectations_for
from schemas.errors import GateError
from schemas.lake import Lake, Scope
from schemas.table import Rows, Table
from schemas.tables.audit import QUALITY_CHECKS

_SAMPLE_ROWS = 5

Checks = list[dict[str, Any]]  # rows of `quality_checks`, less their week and stage


def publish(lake: Lake, stage: str, rows: Rows, scope: Scope) -> None:
    """Check every table's rows, then replace the scope's rows of each in one commit."""
    checks = [check for table, part in rows.items() for check in audit_rows(table, part)]
    for table, part in rows.items():
        lake.replace(table, part, scope)
    weeks = {week for t, part in rows.items() if t.is_weekly for week in pc.unique(part["week"]).to_pylist()}
    record_checks(lake, stage, sorted(weeks), checks)


def audit_rows(table: Table, rows: pa.Table) -> Checks:
    rows = table.conform(rows)
    flat = [pc.list_value_length(c) if pa.types.is_list(c.type) else c for c in rows.columns]
    return audit_frame(table, pa.table(flat, rows.column_names).to_pandas(), "pandas")


def audit_frame(table: Table, frame: Any, engine: str) -> Checks:
    """Run a table's suite on a pandas or Spark frame whose lists are replaced by their lengths."""
    batch = _batch_definition(engine).get_batch({"dataframe": frame})
    expectations = expectations_for(table)
    # The bare verdict lets Great Expectations fold a whole suite into one pass over the rows.
    results = batch.validate(gx.ExpectationSuite(table.name, expectations), result_format="BOOLEAN_ONLY").results
    for result in results:
        if not result.success:
            statement = result.expectation_config.description
            raise _refusal(table, batch, next(e for e in expectations if e.description == statement))
    return [
        {"table_name": table.name, "statement": result.expectation_config.description, "passed": True}
        for result in results
    ]


def record_checks(lake: Lake, stage: str, weeks: list[str], checks: Checks) -> None:
    if weeks and checks:
        rows = QUALITY_CHECKS.from_records([{**c, "week": w, "stage": stage} for w in weeks for c in checks])
        tables = sorted({check["table_name"] for check in checks})
        lake.replace(QUALITY_CHECKS, rows, {"week": weeks, "stage": [stage], "table_name": tables})


@cache
def _context() -> Any:
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    return context


@cache
def _batch_definition(engine: str) -> Any:
    sources = _context().data_sources
    source = sources.add_spark(engine, persist=False) if engine == "spark" else sources.add_pandas(engine)
    return source.add_dataframe_asset("rows").add_batch_definition_whole_dataframe("all")


def _refusal(table: Table, batch: Any, expectation: Any) -> Exception:
    outcome = batch.validate(expectation, result_format={"result_format": "BASIC", "include_unexpected_rows": True})
    found = outcome.result
    if "unexpected_count" not in found:  # the check itself broke, which is no verdict on the rows
        return RuntimeError(f"{table.name}: could not check that {expectation.description}: {outcome.exception_info}")
    rows = found["unexpected_rows"]
    records = rows.head(_SAMPLE_ROWS).to_dict("records") if hasattr(rows, "to_dict") else rows[:_SAMPLE_ROWS]
    return GateError(
        f"{table.name}: {found['unexpected_count']:,} of {found['element_count']:,} rows break the rule that "
        f"{expectation.description}",
        "Nothing was published. Mend the input that the sample rows come from, and run the stage again.",
        json.loads(json.dumps(records, default=str)),
    )
