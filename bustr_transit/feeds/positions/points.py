"""Positions that have both coordinates in one column."""

import re
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.batch import SourceBatch, normalise
from bustr_transit.feeds.positions.columns import ALIASES

_PAIR = (
    r'(?i)^(?:SRID=4326;)?(?P<wkt>POINT ?Z? ?)?[\[(]? ?"?(?P<first>-?\d{1,3}\.\d+)"?[,; ]+'
    r'"?(?P<second>-?\d{1,3}\.\d+)"?(?:[, ]+"?-?[\d.]+"?)? ?[\])]?$'
)


def split_points(batch: SourceBatch) -> SourceBatch:
    """Add two columns for each that holds pairs of degrees, unless the batch has a column of latitudes.

    They are TITLE.latitude and TITLE.longitude where the format or the header gives the order, and else
    TITLE.1 and TITLE.2.
    """
    if batch.find(*ALIASES["latitude"]):
        return batch
    rows, titles = batch.rows, dict(batch.titles)
    for column, title in batch.titles.items():
        text = batch.rows[column].combine_chunks()
        if not pa.types.is_string(text.type):
            continue
        if (pc.mean(pc.match_substring_regex(text.drop_null()[:50], _PAIR)).as_py() or 0) < 0.5:
            continue
        wkt, *pair = pc.extract_regex(text, _PAIR).flatten()
        is_geojson = column.endswith("coordinates") and batch.find(column.replace("coordinates", "type"))
        if is_geojson or pc.any(pc.not_equal(wkt, "")).as_py() or re.search("(lon|lng).*lat", column):
            order = ("longitude", "latitude")
        else:
            order = ("latitude", "longitude") if re.search("lat.*(lon|lng)", column) else ("1", "2")
        for name, values in zip(order, pair, strict=True):
            if (added := normalise(f"{title}.{name}")) not in titles:
                rows, titles[added] = rows.append_column(added, values), f"{title}.{name}"
    return replace(batch, rows=rows, titles=titles)
