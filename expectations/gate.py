"""Write, audit, publish: no rows reach a table until all that come with them have passed their suites."""

import logging
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from expectations.check_log import CheckLog
from expectations.refusals import IS_FINITE, refuse_not_finite
from schemas.lake import Lake, Scope
from schemas.run import Home
from schemas.table import Rows, Table, select_not_finite

log = logging.getLogger(__name__)


class Publication:
    """The writes of one stage, for one agency or for all.

    Each is audited as it is added, and none is made before `commit`.
    """

    def __init__(
        self, lake: Lake, stage: str, home: Home | None = None, agency_id: str | None = None
    ) -> None:
        self.lake, self.stage = lake, stage
        self._home = home  # where verdicts are kept for the Data Docs
        self._writes: list[Callable[[], None]] = []
        self._checks = CheckLog(stage, agency_id)

    def add(self, table: Table, rows: pa.Table, scope: Scope) -> None:
        """Audit rows now, and have them replace the scope's rows at `commit`."""
        rows = table.conform(rows)
        weeks = pc.unique(rows["week"]).to_pylist() if table.is_weekly else []
        refuse_not_finite(table, ds.dataset(select_not_finite(rows)), len(rows))
        self.audit(table, table.flatten(rows).to_pandas(), weeks)
        self._checks.mark_rebuilt(table, scope.get("week", ()))
        self.defer(lambda: self.lake.replace(table, rows, scope))

    def merge(self, table: Table, rows: pa.Table, agency_id: str) -> None:
        """Like `add`, but keep the agency's stored rows. Of rows that share a key, the last given stays."""
        stored = self.lake.read(table, where=pc.field("agency_id") == agency_id)
        rows = pa.concat_tables([stored, table.conform(rows)])
        numbered = rows.select(table.key).append_column("row", pa.array(np.arange(len(rows))))
        last = numbered.group_by(table.key).aggregate([("row", "max")])["row_max"]
        self.add(table, rows.take(last.sort()), {"agency_id": [agency_id]})

    def audit(self, table: Table, frame: Any, weeks: list[str]) -> None:
        """Run the table's suite, and raise `GateError` with sample rows if it fails.

        `frame` is of pandas or Spark. It holds rows of `table.flat` that have passed `refuse_not_finite`.
        """
        from expectations.audit import apply_suite  # takes seconds, and a run may have nothing to audit

        started = time.perf_counter()
        self.note(table, weeks, [*apply_suite(table, frame, self.stage, self._home), IS_FINITE])
        self._checks.mark_rebuilt(table, weeks)
        log.debug("Checked %s in %.2f s", table.name, time.perf_counter() - started)

    def note(
        self, table: Table, weeks: Iterable[str], statements: Iterable[str], warning: str | None = None
    ) -> None:
        """Record in `quality_checks` that these checks passed, or with `warning` that they warned."""
        self._checks.note(table, weeks, statements, warning)

    def defer(self, write: Callable[[], None]) -> None:
        """Queue a write for `commit`. Its rows must have been audited already, if they need it."""
        self._writes.append(write)

    def commit(self) -> None:
        """Make the queued writes in order, each as one Delta commit, and then record the checks."""
        for write in self._writes:
            write()
        self._checks.save(self.lake)


def publish(lake: Lake, stage: str, rows: Rows, scope: Scope) -> None:
    """Check every table's rows, then replace the scope's rows of each."""
    publication = Publication(lake, stage)
    for table, part in rows.items():
        publication.add(table, part, scope)
    publication.commit()
