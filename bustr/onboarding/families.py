"""Files that are named alike, of which a few can stand for all."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeVar

_Item = TypeVar("_Item")

NUMBER = r"[\da-f]*\d[\da-f]*"  # a date, a count or a digest


def group_families(paths: Iterable[str]) -> list[list[str]]:
    """Group paths that differ only in their numbers, such as gps_0304.csv and gps_0305.csv."""
    families = defaultdict(list)
    for path in sorted(paths):
        families[re.sub(NUMBER, "0", path)].append(path)
    return list(families.values())


def pick_evenly(items: Sequence[_Item], count: int) -> list[_Item]:
    """Pick at most `count` items, evenly spaced from the first to the last."""
    if len(items) <= count:
        return list(items)
    return [items[round(at * (len(items) - 1) / (count - 1))] for at in range(count)]
