"""What a column holds, judged by its values alone."""

import re
import unicodedata
from collections import Counter
from typing import Literal

import pyarrow as pa

from bustr_transit.feeds.batch import SourceBatch

ValueKind = Literal["instant", "date", "clock", "number", "text", "empty"]

_SAMPLED_ROWS = 100
# Real columns have the odd stray value.
_USUAL_SHARE = 0.8

_DATE = (
    r"(\d{4}\D\d\d?\D\d\d?日?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})|(199|20[0-4])\d[01]\d[0-3]\d"
    r"|\d\d?[- ]?[a-z]{3,9}[- ]?\d{2,4}|[a-z]{3,9} \d\d?,? \d{4})"
)
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?"
_DUMMY_DATE = r"((0001|1899|1900|1904|1970)\D\d\d\D\d\d|\d\d?\D\d\d?\D(1899|1900))"
# The first that matches decides. Epoch times are those from 2008 to 2036, so that few long ids pass for one.
_PATTERNS: dict[ValueKind, re.Pattern[str]] = {
    "empty": re.compile(r"|na|n/a|nan|null|none", re.IGNORECASE),
    "clock": re.compile(rf"({_DUMMY_DATE}[T ])?{_CLOCK}Z?", re.IGNORECASE),
    "date": re.compile(rf"{_DATE}([T :]0?0:00(:00(\.0+)?)?Z?| 12:00(:00)? AM)?", re.IGNORECASE),
    "instant": re.compile(
        rf"(1[2-9]|20)\d{{8}}(\d{{3}}){{0,3}}(\.\d+)?|20\d{{6}}[T_ ]?\d{{6}}Z?|/Date\(.*"
        rf"|([a-z]{{3}},? )?({_DATE},?[T _:]+\d\d?[:.]\d\d|[a-z]{{3}} +\d\d? {_CLOCK}).{{0,40}}",
        re.IGNORECASE,
    ),
    "number": re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE),
}


def classify_value(text: str) -> ValueKind:
    """Tell what kind of value some text is."""
    text = unicodedata.normalize("NFKC", text[:80]).replace("\u2212", "-")
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.fullmatch(text)), "text")


def classify_columns(batch: SourceBatch) -> dict[str, ValueKind]:
    """Tell what kind of values each column holds. Seconds after midnight are a `number`."""
    rows = batch.sample(_SAMPLED_ROWS).rows
    return {name: _classify_column(rows[name]) for name in rows.column_names}


def _classify_column(values: pa.ChunkedArray) -> ValueKind:
    try:
        if pa.types.is_floating(values.type):  # which Arrow would write with an exponent
            texts = list(map(str, values.drop_null().to_pylist()))
        else:
            texts = values.drop_null().cast(pa.string()).to_pylist()
    except pa.ArrowException:
        return "text"
    counts = Counter(map(classify_value, texts))
    del counts["empty"]
    if counts["instant"] > counts["date"] / 20:  # some full times fall on midnight
        counts["instant"] += counts.pop("date", 0)
    if not counts:
        return "empty"
    kind, count = counts.most_common(1)[0]
    return kind if count >= _USUAL_SHARE * counts.total() else "text"
