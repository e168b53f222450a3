"""Text, ids and numbers from a batch's columns. The unreadable is null; the ambiguous is an error."""

import logging
import re
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.text import NAME_THE_ENCODING, normalise_text

log = logging.getLogger(__name__)

# What R, pandas, databases and spreadsheets write for a value that is not there.
_MISSING = pa.array(["", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "NaN", "nan", "<NA>", r"\N"])
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?$"
_GROUPED = {mark: rf"^[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+$" for mark in ".,"}
# Numbers that can be read only one way, such as 1.5, 0.123, 1,234.567 and 1,234,567.
_SHOWS_DECIMAL = {
    mark: rf"^[-+]?([\d{other}]*\d[{mark}](\d\d?|\d{{4,}})"
    rf"|(0?|\d{{4,}}|[\d{other}]+[{other}]\d{{3}})[{mark}]\d+"
    rf"|\d{{1,3}}([{other}]\d{{3}}){{2,}})$"
    for mark, other in (".,", ",.")
}
# SIRI's JSON has a name for each language, as in ["B63"] or [{"value": "B63"}].
_LIST_OF_ONE = r'^\[(?:\{"value": )?"([^"\\]*)"(?:(?:, "lang": "[^"]*")?\})?\]$'
# A spreadsheet shows a long number like this, and saves only the digits that it shows.
_ROUNDED_BY_SPREADSHEET = r"^\d[.,]\d{1,6}[eE]\+?(09|1\d)$"


def read_raw(batch: SourceBatch, column: str | None) -> pa.Array:
    """Return a column as one plain array, unparsed. A column that the file lacks is all null."""
    if column is None:
        return pa.nulls(batch.rows.num_rows, pa.string())
    chunks = batch.rows[column]
    values = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values


def read_text(batch: SourceBatch, column: str | None) -> pa.Array:
    """Read a column as text, raising an error if the file's guessed encoding has garbled it."""
    text = _cast_to_text(batch, column)
    # Western text has an accent here and there. Whole words of them are another script, misread.
    if batch.encoding_is_guessed and (example := find_first_match(text, r"[^\x00-\x7f]")):
        remedy = NAME_THE_ENCODING
        if garbled := find_first_match(text, r"[^\x00-\x7f]{4}|[\x{fffd}\x{192}\x{2020}\x{2021}\x{2c6}]"):
            raise batch.make_error(
                f"not UTF-8, and {garbled[:40]!r} in {column} is not Western European text", remedy
            )
        if batch.inferred.get("encoding") is None:
            batch.inferred["encoding"] = "cp1252"
            log.warning(
                "%s: not UTF-8, so read as cp1252, giving %r. Wrong? %s", batch.source, example[:40], remedy
            )
    return text


def read_ids(batch: SourceBatch, column: str | None) -> pa.Array:
    """Read ids, keeping leading zeros and dropping what spreadsheets add: ="007", '007, 7.0."""
    coded = read_text(batch, column).dictionary_encode()
    ids = pc.replace_substring_regex(coded.dictionary, r"""^(?:="(.*)"|'(\d+))$""", r"\1\2")
    ids = pc.utf8_trim_whitespace(pc.replace_substring_regex(ids, _LIST_OF_ONE, r"\1"))
    if not pc.all(pc.string_is_ascii(ids)).as_py():  # only plain text has been through `decode_block`
        ids = pa.array(map(normalise_text, ids.to_pylist()), pa.string())
    ids = pc.if_else(pc.is_in(ids, _MISSING), None, ids)
    refuse_rounded(batch, column, ids)
    if pc.all(pc.match_substring_regex(ids, r"^\d+[.,]0$")).as_py():
        ids = pc.utf8_slice_codeunits(ids, 0, -2)
    return ids.take(coded.indices)


def read_numbers(batch: SourceBatch, column: str | None, below_thousand: bool = False) -> pa.Array:
    """Read finite floats. `below_thousand` says that a comma can only be a decimal one, as in a latitude."""
    values = read_raw(batch, column)
    if not below_thousand and _groups_with_points(batch, values):
        return _parse_numbers(batch, column, below_thousand)
    try:
        numbers = values.cast(pa.float64(), safe=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        numbers = _parse_numbers(batch, column, below_thousand)
    finite = pc.is_finite(numbers)
    return numbers if pc.all(finite).as_py() else pc.if_else(finite, numbers, None)


def read_integers(batch: SourceBatch, column: str | None) -> pa.Array:
    """Read whole numbers as int64: 3.0 is 3, and 3.5 is null."""
    numbers = read_numbers(batch, column)
    is_whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**53))
    return pc.if_else(is_whole, numbers, None).cast(pa.int64())


def refuse_rounded(batch: SourceBatch, column: str | None, text: pa.Array) -> None:
    """Raise an error if a spreadsheet has rounded the column's long numbers, as in 1.70955E+09."""
    # R writes the odd round number this way too, and loses nothing.
    if (pc.mean(pc.match_substring_regex(text, _ROUNDED_BY_SPREADSHEET)).as_py() or 0) > 0.05:
        rounded = find_first_match(text, _ROUNDED_BY_SPREADSHEET)
        raise batch.make_error(
            f"{column} holds {rounded}, a long number that a spreadsheet has rounded",
            "Export the file again with that column formatted as text.",
        )


def find_first_match(text: pa.Array, pattern: str) -> Any:
    """Return the first value that matches a regular expression, or None."""
    matches = text.filter(pc.match_substring_regex(text, pattern))
    return matches[0].as_py() if len(matches) else None


def _cast_to_text(batch: SourceBatch, column: str | None) -> pa.Array:
    values = read_raw(batch, column)
    try:
        if pa.types.is_floating(values.type):  # whole numbers with gaps, as data frames store them
            values = pc.if_else(pc.is_finite(values), values, None)
            if pc.all(pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**53))).as_py():
                values = values.cast(pa.int64())
        return values.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise batch.make_error(f"{column} holds {values.type}", "Give it one plain value a row.") from error


def _parse_numbers(batch: SourceBatch, column: str | None, below_thousand: bool) -> pa.Array:
    text = pc.replace_substring(pc.utf8_normalize(_cast_to_text(batch, column), "NFKC"), "\u2212", "-")
    text = pc.replace_substring_regex(text, r"[\s'\x{2019}°]", "")
    text = pc.replace_substring_regex(text, r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$", r"-\1\2")  # as accountants do
    if below_thousand:
        text = pc.replace_substring(text, ",", ".")
    elif _groups_with_points(batch, text):
        text = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
    elif find_first_match(text, r"^[-+]?[\d.]*,[\d.,]+([eE][-+]?\d+)?$"):
        mark = _find_decimal_mark(batch, column, text)
        other = "." if mark == "," else ","
        is_grouped = pc.match_substring_regex(text, _GROUPED[other].replace("$", rf"([{mark}]\d*)?$"))
        text = pc.if_else(is_grouped, pc.replace_substring(text, other, ""), text)
        text = pc.replace_substring(text, mark, ".")
    return pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None).cast(pa.float64())


def _groups_with_points(batch: SourceBatch, text: pa.Array) -> bool:
    """Tell whether every point in a column groups thousands, as in 1.200 in a file with decimal commas."""
    if not pa.types.is_string(text.type):
        return False
    pointed = text.filter(pc.match_substring(text, "."))
    if not all(
        pc.all(pc.match_substring_regex(some, _GROUPED["."])).as_py() for some in (pointed[:9], pointed)
    ):
        return False
    others = [other for other in batch.sample(1000).rows.columns if pa.types.is_string(other.type)]
    return (_infer_decimal_mark([text]) or _infer_decimal_mark(others) or batch.agency.decimal_mark) == ","


def _find_decimal_mark(batch: SourceBatch, column: str | None, text: pa.Array) -> str:
    """Decide the decimal mark by the column's own values, else the config, else the other columns."""
    mark = _infer_decimal_mark([text]) or batch.agency.decimal_mark or batch.inferred.get("decimal_mark")
    mark = mark or _infer_decimal_mark(
        [other for other in batch.rows.columns if pa.types.is_string(other.type)]
    )
    if not mark:
        example = find_first_match(text, ",")
        raise batch.make_error(
            f"{example} in {column} may be {example.replace(',', '.')} or {re.sub(',', '', example)}",
            'Say which in bustr.toml: decimal_mark = "," or decimal_mark = "."',
        )
    batch.inferred["decimal_mark"] = mark
    return mark


def _infer_decimal_mark(columns: list[pa.Array]) -> str | None:
    votes = {
        mark: sum(pc.sum(pc.match_substring_regex(text, pattern)).as_py() or 0 for text in columns)
        for mark, pattern in _SHOWS_DECIMAL.items()
    }
    return None if votes["."] == votes[","] else max(votes, key=votes.__getitem__)
