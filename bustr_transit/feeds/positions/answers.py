"""JSON answers that hold no position: a server's refusal, or its word that no bus is out."""

import re

from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.files import DamagedFileError
from bustr_transit.feeds.positions.guessing import guess_ping_columns
from bustr_transit.feeds.positions.points import split_points

# An answer with no bus may still have a row for each route.
_MAX_ROWS = 2000


def is_empty_answer(batch: SourceBatch) -> bool:
    """Tell whether a batch of JSON says that no bus is out. Raise `DamagedFileError` if it is a refusal."""
    if not 0 < len(batch.rows) <= _MAX_ROWS or any(re.search("(^|_)lat", name) for name in batch.titles):
        return False
    if "latitude" in guess_ping_columns(split_points(batch)):
        return False
    said = {name: value for name, value in batch.rows[:1].to_pylist()[0].items() if value is not None}
    has_failed = any(
        (re.search("error|(^|_)fault", name) and value not in ("false", "0", "[]"))
        or (re.search("(status|success)$", name) and re.match("(?i)false|error|fail|[45]..$", value))
        for name, value in said.items()
    )
    is_empty = "[]" in said.values() or any(re.search("header|response_?timestamp", name) for name in said)
    has_message = len(batch.rows) == 1 and any(re.search("message|status|result$", name) for name in said)
    if has_failed or (has_message and not is_empty):
        raise DamagedFileError.from_detail(batch.member or batch.source, "a server's error, not positions")
    return is_empty or not said
