"""The pipeline's own records: which files it read, what it dropped, checked and built."""

from schemas.table import BOOL, DATE, LONG, STRING, Column, Table
from schemas.tables.common import AGENCY_ID, SERVICE_DATE, WEEK

_STAGE = Column("stage", STRING, "The stage that wrote the row.")

REJECTED_ROWS = Table(
    "rejected_rows",
    "an input row that was not used",
    (
        AGENCY_ID,
        WEEK,
        _STAGE,
        Column("source", STRING, "The file or table that it came from."),
        Column("reason", STRING, "Why it was not used, as a short code."),
        Column("record", STRING, "The row, as JSON."),
        Column("input", STRING, "The kind of row, as in `funnel`."),
    ),
)

FUNNEL = Table(
    "funnel",
    "a count of one input's rows that a stage kept, or dropped for one reason",
    (
        AGENCY_ID,
        WEEK,
        _STAGE,
        Column("input", STRING, "The kind of row that was read."),
        Column("outcome", STRING, "`kept`, or the reason for dropping them."),
        Column(
            "rows",
            LONG,
            "How many rows. Over all outcomes, they add up to those that were read.",
            between=(0, None),
        ),
    ),
    key=("agency_id", "week", "stage", "input", "outcome"),
)

QUALITY_CHECKS = Table(
    "quality_checks",
    "a check that a published week went through",
    (
        WEEK,
        _STAGE,
        Column("table_name", STRING, "The table that was checked."),
        Column("statement", STRING, "What should be true."),
        Column(
            "passed",
            BOOL,
            "False if it warned. A check that blocks leaves no row, since its week is not published.",
        ),
        Column("detail", STRING, "What was found instead.", optional=True),
        Column("agency_id", STRING, "Whose rows were checked; null if all agencies' at once.", optional=True),
    ),
)

SOURCE_FILES = Table(
    "source_files",
    "an input file and a day that it has rows for",
    (
        AGENCY_ID,
        Column("input", STRING, "The kind of row that it holds, as in `funnel`."),
        Column("source", STRING, "The file."),
        Column("signature", STRING, "Its `input_id` in `ledger`."),
        Column("service_date", DATE, "The day; null for a file with no dated rows.", optional=True),
    ),
)

UNFINISHED = "unfinished"  # the fingerprint of a week whose tables are being written

BUILDS = Table(
    "builds",
    "a day of a table that has been published in full",
    (
        AGENCY_ID,
        WEEK,
        SERVICE_DATE,
        _STAGE,
        Column(
            "table_name", STRING, "The table. One name stands for all the tables that are built together."
        ),
        Column(
            "fingerprint", STRING, "Digest of what it was built from. If that changes, its week is rebuilt."
        ),
    ),
    key=("agency_id", "service_date", "table_name"),
)
