"""The routes and areas that `[split]` keeps out of training, so that models can be tested on new ones."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.data.scanning import AREA, has_flagged_quantum, name_routes, scan_shingles
from bustr_transit.features.cells import LEVELS, find_cells
from schemas.config import Config
from schemas.errors import ConfigError
from schemas.ids import content_id
from schemas.lake import Lake
from schemas.split import Split, of_agencies
from schemas.tables.shingles import SHINGLES
from schemas.weeks import DateRange


@dataclass(frozen=True)
class Withheld:
    """What one split withholds. The config either names routes and points, or gives a share to draw."""

    lake: Lake
    config: Config
    split: Split

    @cached_property
    def routes(self) -> list[str]:
        """The withheld routes, as `name_routes` names them."""
        wanted = self.config.split.withhold_routes
        if not wanted:
            return []
        patterns = self._patterns
        if isinstance(wanted, float):
            return self._draw_share(set(patterns.filter(patterns["trained_on"])["route"].to_pylist()), wanted)
        known = [(row["route"], _list_aliases(row)) for row in patterns.to_pylist()]
        if unknown := set(wanted).difference(*(aliases for _, aliases in known)):
            some = ", ".join(sorted({route for route, _ in known})[:20])
            raise ConfigError(
                f"split.withhold_routes: route {min(unknown)!r} has no shingles in {self._all_days}",
                f"Name routes such as {some}.",
            )
        return sorted({route for route, aliases in known if aliases.intersection(wanted)})

    @cached_property
    def areas(self) -> list[int]:
        """The withheld areas, as cells of the `AREA` column."""
        wanted = self.config.split.withhold_areas
        if not wanted:
            return []
        if isinstance(wanted, float):
            return self._draw_share(self._find_areas(self.split.train), wanted)
        cells = find_cells(*np.array(wanted).T)[LEVELS.index(12.5)].tolist()
        driven = self._find_areas(self._all_days)
        if unknown := [point for point, cell in zip(wanted, cells, strict=True) if cell not in driven]:
            raise ConfigError(
                f"split.withhold_areas: no shingle in {self._all_days} passes near {list(unknown[0])}",
                "Give [latitude, longitude] of a point on a route.",
            )
        return sorted(set(cells))

    def scan_remaining(self, days: DateRange, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Stream the `shingles` that are on no withheld route and touch no withheld area."""
        areas, pattern_ids = self.areas, None
        if self.routes:
            pattern_ids = self._patterns.filter(pc.field("route").isin(self.routes))["pattern_id"]
        needed = [*columns, "pattern_id", *([AREA] if areas else [])]
        for batch in scan_shingles(self.lake, self.config, days, needed):
            if pattern_ids is not None:
                batch = batch.filter(pc.invert(pc.is_in(batch["pattern_id"], pattern_ids)))
            if areas:
                inside = pc.is_in(batch[AREA].flatten(), pa.array(areas))
                batch = batch.filter(~has_flagged_quantum(batch[AREA], inside))
            yield batch.select(list(columns))

    @cached_property
    def _patterns(self) -> pa.Table:
        """The patterns that have shingles on the split's days, with `route` and `trained_on` columns."""
        keys = ["agency_id", "pattern_id", "route_id"]
        dataset = self.lake.dataset(SHINGLES, self._all_days.weeks)
        wanted = {key: pc.field(key) for key in keys} | {"trained_on": self.split.train.covers()}
        rows = dataset.to_table(wanted, of_agencies(self.config) & self._all_days.covers())
        distinct = rows.group_by(list(wanted)).aggregate([])
        return distinct.append_column("route", name_routes(self.lake, self.config, distinct))

    @property
    def _all_days(self) -> DateRange:
        return DateRange(self.split.train.first, self.split.test.last)

    def _find_areas(self, days: DateRange) -> set[int]:
        batches = scan_shingles(self.lake, self.config, days, [AREA])
        return {cell for batch in batches for cell in pc.unique(batch[AREA].flatten()).to_pylist()}

    def _draw_share(self, names: set[Any], share: float) -> list[Any]:
        shuffled = sorted(names, key=lambda name: content_id(self.config.split.seed, name))
        return sorted(shuffled[: math.ceil(round(share * len(names), 6))])


def _list_aliases(route: dict[str, str]) -> set[str]:
    return {route["route"], route["route"].removeprefix(f"{route['agency_id']}: "), route["route_id"]}
