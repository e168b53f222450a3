"""Calendar dates in any spelling. A column has few distinct ones, so they are read one by one."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

from bustr_transit.feeds.batch import SourceBatch

# No bus was tracked before these years. Outside them is a clock that was never set, or a misread number.
FIRST_YEAR, LAST_YEAR = 1990, 2099
SPREADSHEET_EPOCH = date(1899, 12, 30)

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH_NAME = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})[a-z]*")
_ORDERS = ("dmy", "mdy", "ymd")


def parse_dates(spellings: Sequence[str], batch: SourceBatch, column: str | None) -> list[date | None]:
    """Parse a column's dates, giving None for an unreadable one.

    One order of day, month and year holds for the whole column: the one that reads the most values. If
    several do and they disagree, `date_order` or an earlier batch decides; failing that it is an error.
    """
    readings = [_read_every_way(spelling.lower()) for spelling in spellings]
    order = batch.agency.date_order or batch.inferred.get(f"order of {column}")
    counts = {way: sum(reading[way] is not None for reading in readings) for way in _ORDERS}
    possible = [way for way in _ORDERS if counts[way] == max(counts.values())]
    if order not in possible:
        for spelling, reading in zip(spellings, readings, strict=True):
            if len(days := {reading[way] for way in possible} - {None}) > 1:
                choices = " or ".join(f'date_order = "{way}"' for way in possible if reading[way])
                raise batch.make_error(
                    f"{spelling.strip()} in {column} may be {' or '.join(sorted(map(str, days)))}",
                    f"Say which in bustr.toml: {choices}",
                )
        order = possible[0]
        if len(possible) == 1:
            batch.inferred[f"order of {column}"] = order
    return [reading[order] for reading in readings]


def _read_every_way(spelling: str) -> dict[str, date | None]:
    """Return the date that a spelling means in each order of day, month and year."""
    numbers = re.findall(r"[0-9]{1,9}", spelling)
    if (name := _MONTH_NAME.search(spelling)) and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        return dict.fromkeys(_ORDERS, _make_date(year, str(_MONTHS.index(name[1]) + 1), day))
    if len(numbers) == 1:
        return dict.fromkeys(_ORDERS, _read_number(numbers[0]))
    if len(numbers) != 3:
        return dict.fromkeys(_ORDERS)
    first, second, third = numbers
    if len(first) == 4:
        return dict.fromkeys(_ORDERS, _make_date(first, second, third))
    if re.search(r"\d\. ?\d+\. ?\d{4}", spelling) and (day_first := _make_date(third, second, first)):
        return dict.fromkeys(_ORDERS, day_first)  # wherever dots are the custom, the day comes first
    return {
        "dmy": _make_date(third, second, first),
        "mdy": _make_date(third, first, second),
        "ymd": _make_date(first, second, third),
    }


def _read_number(digits: str) -> date | None:
    """Read five digits as a spreadsheet's serial number, and eight as YYYYMMDD."""
    if len(digits) == 5:
        day = SPREADSHEET_EPOCH + timedelta(int(digits))
        return day if FIRST_YEAR <= day.year <= LAST_YEAR else None
    return _make_date(digits[:4], digits[4:6], digits[6:]) if len(digits) == 8 else None


def _make_date(year: str, month: str, day: str) -> date | None:
    full_year = int(year) if len(year) != 2 else int(year) + (1900 if int(year) >= 90 else 2000)
    try:
        return date(full_year, int(month), int(day)) if FIRST_YEAR <= full_year <= LAST_YEAR else None
    except ValueError:
        return None
