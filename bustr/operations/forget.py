"""Forget inputs under the home's lock, and then rebuild what they touched."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import pyarrow.compute as pc

from bustr.operations.runner import exclusive, run_stages
from bustr.pipeline import STAGES
from jobs.ledger.builds import UNDATED
from jobs.ledger.forgetting import Forgetting
from jobs.ledger.selection import Selection
from schemas.errors import ConfigError
from schemas.run import Run
from schemas.tables.audit import BUILDS
from schemas.tables.movement import TRAJECTORIES
from schemas.tables.shingles import SHINGLES
from schemas.weeks import WeekRange


def forget(
    run: Run, agency_id: str, selection: Selection, undo: bool, approve: Callable[[Iterable[str]], None]
) -> bool:
    """Forget a selection, or undo that, and tell whether anything changed.

    `approve` is first given the lines that say what would change. It stops the change by raising an error.
    """
    if not run.home.root.is_dir():
        raise ConfigError(f"{run.home.root}: there is no such home", "Name yours with --home.")
    with exclusive(run.home):
        change = Forgetting(run, agency_id, selection, undo)
        if change.is_empty:
            return False
        approve(change.describe())
        change.apply()
    is_configured = any(agency.id == agency_id for agency in run.config.agency)
    if is_configured and (undo or not selection.is_whole_agency):
        _rebuild(run, agency_id, change.weeks, every_week=selection.is_whole_agency)
    return True


def _rebuild(run: Run, agency_id: str, changed: set[str], every_week: bool) -> None:
    """Bring up to date one agency's stages and weeks, as far as they had been built."""
    dated = (pc.field("agency_id") == agency_id) & (pc.field("service_date") != UNDATED)
    weeks = {*run.lake.read(BUILDS, where=dated)["week"].to_pylist(), *changed}
    others = frozenset(agency.id for agency in run.config.agency) - {agency_id}
    built = WeekRange(min(weeks), max(weeks)) if weeks and not every_week else None
    stage_count = 1 + sum(run.lake.open(table) is not None for table in (TRAJECTORIES, SHINGLES))
    run_stages(replace(run, weeks=built, blocked_agencies=others), STAGES[:stage_count])
