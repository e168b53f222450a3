"""The ledger: every input that was ever taken in. The other tables are built from it and the config."""

from schemas.table import BOOL, DATE, DOUBLE, INT, LONG, STRING, Column, Table, list_of
from schemas.tables.common import AGENCY_ID

LEDGER = Table(
    "ledger",
    "an input that was taken in, known by its content: a file, or a member of an archive",
    (
        AGENCY_ID,
        Column("input", STRING, "The kind of row that it holds, as in `funnel`."),
        Column("input_id", STRING, "Digest of its unpacked content. `bustr forget --file` takes it."),
        Column("name", STRING, "Its name when it was first seen, with that of any archive around it."),
        Column("source", STRING, "The file that it first came in, as `source` has it in its rows."),
        Column(
            "form",
            STRING,
            "`whole`; `torn` if it ends in mid-row; `truncated` if it is the first lines of the file that it "
            "overwrote; `rows` for what release 0.1.0 stored of a file; `version` for a forgotten `feed_id`.",
        ),
        Column("size", LONG, "Its unpacked bytes."),
        Column("modified_ns", LONG, "Its modification time when first seen. Of two inputs, the newer wins."),
        Column("taken_in_ns", LONG, "When it was first seen."),
        Column("pack", STRING, "The file below `ledger/_copies` that holds its copy; blank if none does."),
        Column("pack_offset", LONG, "Where the copy starts in that file."),
        Column("pack_size", LONG, "The copy's bytes in that file."),
        Column("is_compressed", BOOL, "Whether the copy is compressed with zstd."),
        Column(
            "contained_in", STRING, "An input that holds all of this one, such as the file after it grew."
        ),
        Column("files", list_of(STRING), "The files that held it when they were last read."),
        Column("signatures", list_of(STRING), "The size and time that each of `files` had then."),
        Column("names", list_of(STRING), "Every name that it has had, without endings such as .gz."),
        Column("held_from", list_of(INT), "For each name, which delivery under that name brought it."),
        Column("held_until", list_of(INT), "For each name, the first delivery without it; else null."),
        Column("is_overwritten", list_of(BOOL), "For each name, whether that delivery left it in no file."),
        Column("settings", STRING, "The agency's settings that it was read with, as JSON."),
        Column("reading", STRING, "Digest of the settings and companion files that it was last read under."),
        Column("service_dates", list_of(DATE), "The days that it has rows for."),
        Column("row_counts", list_of(LONG), "Its rows on each day."),
        Column("first_s", list_of(DOUBLE), "The epoch second of each day's first row; null for forecasts."),
        Column("last_s", list_of(DOUBLE), "The epoch second of each day's last row; null for forecasts."),
        Column("rejected_weeks", list_of(STRING), "The weeks in which it has rejected rows."),
        Column("has_undated_rows", BOOL, "Whether it has road links or typical speeds."),
        Column("is_forgotten", BOOL, "Whether `bustr forget` named all of it."),
        Column("forgotten_weeks", list_of(STRING), "The weeks of it that `bustr forget` named."),
        Column("forgotten_ns", LONG, "When `bustr forget` last named any of it, or 0."),
        Column("dropped_weeks", list_of(STRING), "Weeks that were forced by name while its file was gone."),
    ),
    key=("agency_id", "input", "input_id"),
)
