"""A program that saves a workbook's sheets as CSV: `python workbook_export.py WORKBOOK MEMORY DISK`.

It prints the sheets' names as JSON, and sheet n is n.csv beside the workbook. Calamine holds a sheet as one
rectangle, so a few stray cells can ask for gigabytes, and it ends its process if they are refused. So it has
a process of its own, limited to MEMORY bytes, and to DISK bytes for each sheet.
"""

import csv
import json
import resource
import sys
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

from python_calamine import CalamineWorkbook


def export_sheets(workbook: Path) -> list[str]:
    """Save each sheet as CSV, and return their names."""
    with workbook.open("rb") as content:
        book = CalamineWorkbook.from_filelike(content)
    for at, name in enumerate(book.sheet_names):
        sheet = book.get_sheet_by_name(name)
        with workbook.with_name(f"{at}.csv").open("w", encoding="utf-8", newline="") as out:
            if sheet.height:
                csv.writer(out).writerows(map(_format_cell, row) for row in sheet.iter_rows())
    return book.sheet_names


def _format_cell(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if not isinstance(value, float):
        return str(value)
    text = f"{value:.0f}" if value.is_integer() else repr(value)
    return f"{text}0" if text[-4:-3] == "." else text  # or 1.234 could pass for a thousand and more


if __name__ == "__main__":
    with suppress(ValueError):  # macOS has no such limit
        resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[2]),) * 2)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[3]),) * 2)
    print(json.dumps(export_sheets(Path(sys.argv[1]))))
