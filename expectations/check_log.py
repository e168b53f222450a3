"""Keep `quality_checks`: what one stage found for one agency, beside what it found for the others."""

import logging
import re
from collections.abc import Iterable
from itertools import product
from typing import Any

import pyarrow.compute as pc

from schemas.lake import Lake
from schemas.table import Table
from schemas.tables.audit import QUALITY_CHECKS

log = logging.getLogger(__name__)

Check = dict[str, Any]  # a row of `quality_checks`


class CheckLog:
    """The checks that one publication has made. `agency_id` is None in a stage that takes all at once."""

    def __init__(self, stage: str, agency_id: str | None) -> None:
        self._stage, self._agency_id = stage, agency_id
        self._checks: dict[tuple[str, str, str], Check] = {}  # by week, table and statement
        self._rebuilt: set[tuple[str, str]] = set()  # weeks and tables

    def note(
        self, table: Table, weeks: Iterable[str], statements: Iterable[str], warning: str | None = None
    ) -> None:
        """Record that these checks passed, or with `warning` that they warned."""
        labels = {"agency_id": self._agency_id, "stage": self._stage, "table_name": table.name}
        for week, statement in product(weeks, statements):
            passed = labels | {"week": week, "statement": statement, "passed": True, "detail": None}
            check = self._checks.setdefault((week, table.name, statement), passed)
            if warning:
                log.warning("  warning, %s: %s", week, warning)
                check.update(passed=False, detail=f"{check['detail'] or ''} {warning}".strip())

    def mark_rebuilt(self, table: Table, weeks: Iterable[str]) -> None:
        """Have all the stored checks of these weeks go, and not only those that are made again."""
        self._rebuilt |= {(week, table.name) for week in weeks}

    def save(self, lake: Lake) -> None:
        """Store the checks in place of those that they outdate. Another agency's are never outdated."""
        weeks = sorted({key[0] for key in (*self._checks, *self._rebuilt)})
        if not weeks:
            return
        stored = lake.read(QUALITY_CHECKS, weeks, where=pc.field("stage") == self._stage).to_pylist()
        checks = [*filter(None, map(self._keep_what_stands, stored)), *self._checks.values()]
        if len(checks) != len(stored) or _freeze(checks) != _freeze(stored):
            scope = {"week": weeks, "stage": [self._stage]}
            lake.replace(QUALITY_CHECKS, QUALITY_CHECKS.from_records(checks), scope)

    def _keep_what_stands(self, stored: Check) -> Check | None:
        key = stored["week"], stored["table_name"], stored["statement"]
        if key not in self._checks and key[:2] not in self._rebuilt:
            return stored
        if stored["agency_id"] is not None or self._agency_id is None:
            return None if stored["agency_id"] == self._agency_id else stored
        # A row from before checks had an agency holds a sentence for each one that warned.
        sentences = re.split(r"(?<=\.) (?=\S+: )", stored["detail"] or "")
        detail = " ".join(each for each in sentences if not each.startswith(f"{self._agency_id}: "))
        return stored | {"detail": detail} if detail else None


def _freeze(checks: list[Check]) -> set[frozenset[tuple[str, Any]]]:
    return {frozenset(check.items()) for check in checks}
