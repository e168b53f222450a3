"""Refuse a table that another Delta tool has changed in a way that bustr would read or write wrongly.

Its DELETE, UPDATE, MERGE, OPTIMIZE and RESTORE only swap files, and need nothing here.
"""

import pyarrow as pa
from deltalake import DeltaTable

from schemas.errors import TableFeatureError
from schemas.table import Table

# These change nothing in the rows of a file, or are looked at one by one below.
_KNOWN_READER_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
# A writer has no duty under these, unless the table's properties switch them on.
_KNOWN_WRITER_FEATURES = _KNOWN_READER_FEATURES | {
    "appendOnly",
    "changeDataFeed",
    "checkConstraints",
    "generatedColumns",
    "identityColumns",
    "invariants",
}


def refuse_unreadable(delta: DeltaTable, table: Table, uri: str) -> None:
    """Raise `TableFeatureError` unless the rows in the table's files are the rows of the table."""
    features, metadata = set(delta.protocol().reader_features or ()), delta.metadata()
    alter = f"ALTER TABLE delta.`{uri}`"
    if unknown := sorted(features - _KNOWN_READER_FEATURES):
        raise _build_error(uri, "read", unknown[0], f"{alter} DROP FEATURE {unknown[0]}")
    if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
        unmap = f"{alter} SET TBLPROPERTIES ('delta.columnMapping.mode' = 'none')"
        raise _build_error(uri, "read", "columnMapping (column mapping)", unmap)
    if "deletionVectors" in features and any(batch.num_rows for batch in delta.deletion_vectors()):
        switch_off = f"{alter} SET TBLPROPERTIES ('delta.enableDeletionVectors' = false)"
        purge = f"{switch_off}; REORG TABLE delta.`{uri}` APPLY (PURGE)"
        raise _build_error(uri, "read", "deletionVectors (deletion vectors)", purge)
    if change := _find_changed_layout(delta, table):
        raise TableFeatureError(
            f"{uri}: another tool has changed the table, and {change}",
            "RESTORE the table to the version before that change, which DESCRIBE HISTORY shows.",
        )


def refuse_unwritable(delta: DeltaTable, uri: str) -> None:
    """Raise `TableFeatureError` if the table asks more of a writer than to add and remove files."""
    properties, alter = delta.metadata().configuration, f"ALTER TABLE delta.`{uri}`"
    if unknown := sorted(set(delta.protocol().writer_features or ()) - _KNOWN_WRITER_FEATURES):
        raise _build_error(uri, "write", unknown[0], f"{alter} DROP FEATURE {unknown[0]}")
    if properties.get("delta.appendOnly", "").lower() == "true":
        raise _build_error(uri, "write", "appendOnly", f"{alter} UNSET TBLPROPERTIES ('delta.appendOnly')")
    for key in properties:
        if key.startswith("delta.constraints."):
            drop = f"{alter} DROP CONSTRAINT {key.removeprefix('delta.constraints.')}"
            raise _build_error(uri, "write", "checkConstraints", drop)


def _find_changed_layout(delta: DeltaTable, table: Table) -> str | None:
    partitions = delta.metadata().partition_columns
    if partitions != (["week"] if table.is_weekly else []):
        return f"it is now partitioned by {', '.join(partitions) or 'nothing'}"
    stored = {field.name: field.type for field in pa.schema(delta.schema().to_arrow())}
    for column in table.columns:
        if column.name not in stored and not column.optional:
            return f"its column {column.name} is gone"
        if stored.get(column.name, column.type) != column.type:
            return f"its column {column.name} is now {stored[column.name]}, not {column.type}"
    return None


def _build_error(uri: str, verb: str, feature: str, sql: str) -> TableFeatureError:
    return TableFeatureError(
        f"{uri}: another tool has given the table the Delta feature {feature}, which bustr cannot {verb}",
        f"The table is untouched. Run this in Spark SQL: {sql}",
    )
