"""A status as plain text, which reads the same in a terminal, a mail and a ticket."""

import json
from collections.abc import Iterator, Mapping, Sequence

from bustr.operations.holdings import Volume
from bustr.operations.incidents import Incident
from bustr.operations.status import Status
from bustr.pipeline import STAGES

VOLUME_HEADINGS = ("reports", "vs usual", "matched", "shingles")

_WEEKS_SHOWN = 12
_WARNINGS_SHOWN = 8


def as_text(status: Status) -> str:
    sections = [[status.headline], *map(_failure, status.failures), _weeks(status), _facts(status)]
    blocks = ("\n".join(map(_printable, lines)) for lines in (*sections, _warnings(status)))
    return "\n\n".join(block for block in blocks if block)


def volume_cells(volume: Volume | None) -> list[str]:
    values = dict(volume or {})
    formats = {"reports": "{:,}", "change_pct": "{:+.0f}%", "matched_pct": "{:.1f}%", "shingles": "{:,}"}
    return ["-" if values.get(name) is None else form.format(values[name]) for name, form in formats.items()]


def sample_text(row: Mapping[str, object]) -> str:
    return json.dumps(row, ensure_ascii=False, default=str)


def title_of(failure: Incident) -> str:
    weeks = failure.weeks
    span = f"{len(weeks)} weeks up to {weeks[-1]}" if len(weeks) > 3 else ", ".join(weeks)
    return f"{failure.stage} failed" + (f" for {span}" if weeks else "")


def _failure(failure: Incident) -> Iterator[str]:
    yield f"{title_of(failure)}, at {failure.at:%Y-%m-%d %H:%M} UTC"
    yield f"  cause    {failure.cause}"
    for row in failure.samples:
        yield f"  sample   {sample_text(row)}"
    yield f"  remedy   {failure.remedy}"
    yield f"  then     {failure.command}"
    yield f"  runbook  docs/runbook.md#{failure.code}"


def _weeks(status: Status) -> Iterator[str]:
    words = {"none": "-", "failed": "FAILED"}
    rows = [
        [week.week, *(words.get(state, state) for state in week.stages.values()), *volume_cells(week.volume)]
        for week in status.weeks[:_WEEKS_SHOWN]
    ]
    if rows:
        yield from _aligned([["week", *(stage.name for stage in STAGES), *VOLUME_HEADINGS], *rows])
    if len(status.weeks) > len(rows):
        yield f"and {len(status.weeks) - len(rows)} earlier weeks; --json has them all"


def _facts(status: Status) -> Iterator[str]:
    if model := status.model:
        error = "" if model.test_mape is None else f", test MAPE {model.test_mape:.1f}%"
        yield f"Model in use: {model.id}, since {model.since:%Y-%m-%d}{error}"
    elif status.weeks:
        yield "Model in use: none"
    for run in status.runs[:1]:
        yield f"Newest run: {run.run_id}. {run.reason}"
    for table in status.freshness:
        yield f"{table.agency_id} {table.table}: up to {table.last_day}, {table.age_days:,} days ago"


def _warnings(status: Status) -> Iterator[str]:
    for warning in status.warnings[:_WARNINGS_SHOWN]:
        yield f"Warning, {warning.week}: expected that {warning.statement}. {warning.detail or ''}".rstrip()
    if len(status.warnings) > _WARNINGS_SHOWN:
        yield f"and {len(status.warnings) - _WARNINGS_SHOWN} more warnings; --json has them all"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    words = len(widths) - len(VOLUME_HEADINGS)
    for row in rows:
        cells = enumerate(zip(row, widths, strict=True))
        yield "  ".join(cell.ljust(width) if at < words else cell.rjust(width) for at, (cell, width) in cells)


def _printable(line: str) -> str:
    """Causes and samples quote input files, whose control characters must not reach a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in line)
