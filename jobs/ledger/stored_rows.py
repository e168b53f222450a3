"""The copy of an entry of the form `rows`: one Arrow stream for each table, end to end."""

from collections.abc import Iterator

import pyarrow as pa

from bustr_transit.feeds.files import SourceFile
from jobs.ledger.copies import BLOCK_BYTES
from jobs.ledger.kinds import InputKind
from schemas.table import Rows
from schemas.tables.audit import REJECTED_ROWS


def encode_rows(rows: Rows) -> pa.Buffer:
    """Write rows of several tables as the content of a copy."""
    sink = pa.BufferOutputStream()
    for table, part in rows.items():
        labelled = part.replace_schema_metadata({"table": table.name})
        with pa.ipc.new_stream(sink, labelled.schema) as stream:
            stream.write_table(labelled)
    return sink.getvalue()


def read_stored_rows(file: SourceFile, kind: InputKind) -> Iterator[Rows]:
    """Read the copy of an entry of the form `rows`."""
    with file.open() as stream:
        content = pa.BufferReader(b"".join(iter(lambda: stream.read(BLOCK_BYTES), b"")))
    tables = {table.name: table for table in (kind.table, *kind.undated_tables, REJECTED_ROWS)}
    while content.tell() < content.size():
        rows = pa.ipc.open_stream(content).read_all()
        table = tables[rows.schema.metadata[b"table"].decode()]
        yield {table: table.conform(rows)}
