"""How large an input may be. Each limit is far above any real feed, and keeps a bad file in bounds."""

from schemas.errors import InputError

MIB = 2**20

# Files are streamed, so this bounds time rather than memory.
MAX_UNPACKED_BYTES = 64 * 1024 * MIB
# Tables pack 5 to 30 times over, and archives of near-identical snapshots about 100 times.
MAX_PACKING_RATIO = 500
# A small file may pack as well as it likes.
PACKING_GRACE_BYTES = 64 * MIB
# A .pb.gz inside a .tar.gz is three layers.
MAX_PACKING_LAYERS = 4
# All of New York's buses make a protobuf snapshot of under 1 MiB. As XML or JSON it is about ten.
MAX_PROTOBUF_BYTES = 16 * MIB
MAX_DOCUMENT_BYTES = 64 * MIB
# A zip or Parquet file that is itself packed, or is being downloaded, has to be held in memory.
MAX_HELD_BYTES = 1024 * MIB
# A line of JSON may hold a whole snapshot.
MAX_LINE_BYTES = 16 * MIB
# Excel's million rows, of 50 columns, take about 2 GiB and a minute.
MAX_WORKBOOK_BYTES = 4096 * MIB
MAX_WORKBOOK_S = 900
# SIRI, the deepest format, nests about ten levels.
MAX_NESTING = 64
# NOAA's tables, the widest, have about 125.
MAX_COLUMNS = 2000
# Held at once. A few bytes can describe many blank cells, by short rows or by keys that few records have.
MAX_CELLS = 20_000_000


def compute_unpacked_limit(packed_bytes: int) -> int:
    """Return the most bytes that a file of this size may unpack to."""
    return min(MAX_UNPACKED_BYTES, max(PACKING_GRACE_BYTES, packed_bytes * MAX_PACKING_RATIO))


def make_limit_error(source: str, what: str) -> InputError:
    """Build the error for a file that is over one of these limits."""
    return InputError(
        f"{source}: {what}", "Split the file or take it away. docs/your-data.md lists the limits."
    )


def check_nesting(source: str, depth: int) -> None:
    """Raise an error if a document is nested too deeply."""
    if depth > MAX_NESTING:
        raise make_nesting_error(source)


def make_nesting_error(source: str) -> InputError:
    """Build the error for a document that is nested too deeply."""
    return make_limit_error(source, f"nested more than {MAX_NESTING} levels deep")


def check_cells(source: str, rows: int, columns: int) -> None:
    """Raise an error if a table is too wide, or too large to hold at once."""
    if columns > MAX_COLUMNS:
        raise make_limit_error(source, f"more than {MAX_COLUMNS:,} columns")
    if rows * columns > MAX_CELLS:
        raise make_limit_error(source, f"{rows:,} rows of {columns:,} columns to hold at once")
