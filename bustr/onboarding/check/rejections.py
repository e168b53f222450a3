"""The rows that a reader set aside: how many for each reason, and the values that it could not read."""

import json
import re
from collections import Counter
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bustr.onboarding.check.findings import Findings
from bustr.onboarding.wording import format_count
from bustr_transit.feeds.batch import normalise
from bustr_transit.feeds.vocabulary import translate
from schemas.config.agency import Agency

# The words of a reason, and those of the fields and headers that it is about.
_SUBJECTS = {
    "time|date|arriving": r"time|date|day|arriv|depart|\b(ts|tst|tmstmp|epoch|at)\b",
    "position": r"lat|lon|lng|\b[xy]\b|point|geom|coord",
    "speed": "speed|travel",
}
_RECORD_CHARS = 160
_NAMED_FILES = 3


def count_reasons(rejected: pa.Table) -> dict[str, int]:
    """Count rows of `rejected_rows` by reason, the commonest first."""
    counts = pc.value_counts(rejected["reason"]).to_pylist()
    return dict(Counter({row["values"]: row["counts"] for row in counts}).most_common())


def note_rejections(setting: str, rejected: pa.Table, agency: Agency, findings: Findings) -> None:
    """Note each reason for which rows were set aside, with the first such row."""
    before = findings.figures[setting].get("set_aside", [])
    entries, lines = [], []
    for reason, count in count_reasons(rejected).items():
        row = rejected.slice(pc.index(rejected["reason"], reason).as_py(), 1).to_pylist()[0]
        values = _pick_values(json.loads(row["record"]), reason, agency)
        entries.append({"reason": reason, "rows": count, "source": row["source"], "example": values})
        shown = ", ".join(f"{name} = {'' if value is None else value!r}" for name, value in values.items())
        shown = shown[:_RECORD_CHARS] + "..." * (len(shown) > _RECORD_CHARS)
        lines.append(f"set aside: {count:,} {reason}, as in {row['source']}: {shown}")
    findings.note(setting, *lines, set_aside=before + entries)


def _pick_values(record: dict[str, Any], reason: str, agency: Agency) -> dict[str, Any]:
    """Pick the cells of a rejected row that its reason is about, or all if none can be told."""
    subject = next((words for about, words in _SUBJECTS.items() if re.search(about, reason)), None)
    mappings = (agency.columns, agency.visit_columns, agency.weather_columns, agency.traffic_columns)
    fields = {normalise(title): field for mapping in mappings for field, title in mapping.items()}
    about = {
        name: value
        for name, value in record.items()
        if subject and re.search(subject, " ".join([*translate(name), fields.get(name, "")]))
    }
    return about or record


def check_corruption(
    kept: pa.Table, rejected: pa.Table, opened: int, agency: Agency, findings: Findings
) -> None:
    """Flag corrupt snapshots, as a problem if any week has more of them than ingest allows."""
    corrupt = rejected.filter(pc.field("reason") == "corrupt_snapshot")
    if not len(corrupt):
        return
    sources = pa.concat_tables(rows.select(["week", "source"]) for rows in (kept, rejected))
    totals, counts = (
        Counter(rows.group_by(["week", "source"]).aggregate([])["week"].to_pylist())
        for rows in (sources, corrupt)
    )
    names = pc.unique(corrupt["source"]).to_pylist()
    findings.flag(
        f"Corrupt snapshots: {len(names):,} in {format_count(opened, 'file')}, such as "
        f"{', '.join(names[:_NAMED_FILES])}. Past max_corrupt_share, their week fails: fetch them again or "
        "remove them.",
        is_problem=any(count > agency.max_corrupt_share * totals[week] for week, count in counts.items()),
    )
