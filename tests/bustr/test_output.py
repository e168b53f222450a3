import csv
import json
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bustr.output import write_rows
from schemas.errors import ConfigError


def csv_cells(rows, folder):
    write_rows(rows, None, folder / "rows.csv")
    with (folder / "rows.csv").open(newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\tx", "\rx", "  =1", "-1\n=2"])
def test_csv_cells_and_headers_never_become_formulas(text, tmp_path):
    rows = pa.table({text: [text], "coded": pa.array([text]).dictionary_encode()})
    assert csv_cells(rows, tmp_path) == [[f"'{text}", "coded"], [f"'{text}", f"'{text}"]]


def test_csv_keeps_negative_numbers_and_plain_text(tmp_path):
    rows = pa.table({"a": [-3], "b": [-0.5], "c": ["-12.5"], "d": ['King, "E"'], "e": [[1, 2]], "f": [None]})
    assert csv_cells(rows, tmp_path)[1] == ["-3", "-0.5", "-12.5", 'King, "E"', "[1, 2]", ""]


def test_terminal_shows_markup_and_escapes_as_text(capsys):
    write_rows(pa.table({"stop": ["[red]a\x1b[2J", None], "n": [5, 120]}), "table", None)
    assert capsys.readouterr().out.splitlines() == [
        "stop             n",
        "-------------  ---",
        "[red]a\\x1b[2J    5",
        "               120",
    ]


def test_terminal_says_when_it_leaves_rows_out(capsys):
    write_rows(pa.table({"n": range(1001)}))
    assert "first 1,000 rows" in capsys.readouterr().out


def test_json_is_strict_across_batches(capsys):
    rows = pa.table({"at": [datetime(2024, 3, 4, tzinfo=UTC)], "x": [float("nan")], "sum": [Decimal(7)]})
    write_rows(pa.concat_tables([rows, rows]), "json", None)
    assert (
        json.loads(capsys.readouterr().out) == [{"at": "2024-03-04T00:00:00+00:00", "x": None, "sum": 7}] * 2
    )


def test_a_failure_midway_leaves_the_old_file(tmp_path):
    rows = pa.table({"stop": ["=1"]})
    write_rows(rows, None, tmp_path / "rows.parquet")

    def batches():
        yield pa.record_batch({"stop": ["other"]})
        raise ValueError("midway")

    with pytest.raises(ValueError, match="midway"):
        write_rows(pa.RecordBatchReader.from_batches(rows.schema, batches()), None, tmp_path / "rows.parquet")
    assert [pq.read_table(path) for path in tmp_path.iterdir()] == [rows]


def test_an_unknown_format_lists_the_known_ones(tmp_path):
    with pytest.raises(ConfigError, match=r"xlsx.*csv"):
        write_rows(pa.table({"n": [1]}), None, tmp_path / "rows.xlsx")
