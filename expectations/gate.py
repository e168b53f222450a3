"""Write, audit, publish: no rows reach a table until all that come with them have passed their suites."""

import json
import logging
import time
from collections.abc import Callable, Iterable
from functools import cache
from itertools import product
from typing import Any

import great_expectations as gx
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from great_expectations.data_context.types.base import ProgressBarsConfig

from expectations.data_docs import keep_verdict
from expectations.suites import list_expectations
from schemas.errors import GateError
from schemas.lake import Lake, Scope
from schemas.run import Home
from schemas.table import Rows, Table
from schemas.tables.audit import QUALITY_CHECKS

log = logging.getLogger(__name__)

_SAMPLE_ROWS = 5


class Publication:
    """The writes of one stage. Each is audited as it is added, and none is made before `commit`."""

    def __init__(self, lake: Lake, stage: str, home: Home | None = None) -> None:
        self.lake, self.stage = lake, stage
        self._home = home  # where verdicts are kept for the Data Docs
        self._writes: list[Callable[[], None]] = []
        self._checks: dict[tuple[str, str, str], dict[str, Any]] = {}  # by week, table and statement

    def add(self, table: Table, rows: pa.Table, scope: Scope) -> None:
        """Audit rows now, and have them replace the scope's rows at `commit`."""
        rows = table.conform(rows)
        weeks = pc.unique(rows["week"]).to_pylist() if table.is_weekly else []
        self.audit(table, table.flatten(rows).to_pandas(), "pandas", weeks)
        self.defer(lambda: self.lake.replace(table, rows, scope))

    def merge(self, table: Table, rows: pa.Table, agency_id: str) -> None:
        """Like `add`, but keep the agency's stored rows. Of rows that share a key, the last given stays."""
        stored = self.lake.read(table, where=pc.field("agency_id") == agency_id)
        rows = pa.concat_tables([stored, table.conform(rows)])
        numbered = rows.select(table.key).append_column("row", pa.array(np.arange(len(rows))))
        last = numbered.group_by(table.key).aggregate([("row", "max")])["row_max"]
        self.add(table, rows.take(last.sort()), {"agency_id": [agency_id]})

    def audit(self, table: Table, frame: Any, engine: str, weeks: Iterable[str]) -> None:
        """Run the table's suite, and raise `GateError` with sample rows if it fails.

        `frame` holds rows of `table.flat`. `engine` says what kind of frame it is: `pandas` or `spark`.
        """
        started = time.perf_counter()
        batch = _get_batch_definition(engine).get_batch({"dataframe": frame})
        expectations = {expectation.description: expectation for expectation in list_expectations(table)}
        # Asking for no more than a verdict lets Great Expectations fold most of a suite into one pass.
        suite = gx.ExpectationSuite(table.name, list(expectations.values()))
        verdict = batch.validate(suite, result_format="BOOLEAN_ONLY")
        if self._home:
            keep_verdict(self._home, self.stage, table.name, verdict)
        for result in verdict.results:
            if not result.success:
                raise _explain_failure(table, batch, expectations[result.expectation_config.description])
        self.note(table, weeks, expectations)
        log.debug("Checked %s in %.2f s", table.name, time.perf_counter() - started)

    def note(
        self, table: Table, weeks: Iterable[str], statements: Iterable[str], warning: str | None = None
    ) -> None:
        """Record in `quality_checks` that these checks passed, or with `warning` that they warned."""
        for week, statement in product(weeks, statements):
            found = {"week": week, "table_name": table.name, "statement": statement}
            check = self._checks.setdefault((week, table.name, statement), found | {"passed": True})
            if warning:
                log.warning("  warning, %s: %s", week, warning)
                check.update(passed=False, detail=f"{check.get('detail', '')} {warning}".strip())

    def defer(self, write: Callable[[], None]) -> None:
        """Queue a write for `commit`. Its rows must have been audited already, if they need it."""
        self._writes.append(write)

    def commit(self) -> None:
        """Make the queued writes in order, each as one Delta commit, and then record the checks."""
        for write in self._writes:
            write()
        if self._checks:
            weeks = sorted({check["week"] for check in self._checks.values()})
            tables = sorted({check["table_name"] for check in self._checks.values()})
            scope = {"week": weeks, "stage": [self.stage], "table_name": tables}
            checks = QUALITY_CHECKS.from_records([c | {"stage": self.stage} for c in self._checks.values()])
            self.lake.replace(QUALITY_CHECKS, checks, scope)


def publish(lake: Lake, stage: str, rows: Rows, scope: Scope) -> None:
    """Check every table's rows, then replace the scope's rows of each."""
    publication = Publication(lake, stage)
    for table, part in rows.items():
        publication.add(table, part, scope)
    publication.commit()


@cache
def _get_context() -> Any:
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    return context


@cache
def _get_batch_definition(engine: str) -> Any:
    sources = _get_context().data_sources
    source = sources.add_spark(engine, persist=False) if engine == "spark" else sources.add_pandas(engine)
    return source.add_dataframe_asset("rows").add_batch_definition_whole_dataframe("all")


def _explain_failure(table: Table, batch: Any, expectation: Any) -> Exception:
    """Run a failed expectation again for its offending rows, and build the error that shows them."""
    outcome = batch.validate(
        expectation, result_format={"result_format": "BASIC", "include_unexpected_rows": True}
    )
    found = outcome.result
    if "unexpected_count" not in found:  # the check itself broke, which is no verdict on the rows
        return RuntimeError(
            f"{table.name}: could not check that {expectation.description}: {outcome.exception_info}"
        )
    rows = found["unexpected_rows"]
    records = rows.head(_SAMPLE_ROWS).to_dict("records") if hasattr(rows, "to_dict") else rows[:_SAMPLE_ROWS]
    return GateError(
        f"{table.name}: {found['unexpected_count']:,} of {found['element_count']:,} rows break the rule that "
        f"{expectation.description}",
        "Nothing was published. Mend the input that the sample rows come from, and run the stage again.",
        json.loads(json.dumps(records, default=str)),
    )
