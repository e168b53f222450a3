"""The shingles that a split trains, validates and tests on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pandas.util import hash_array

from bustr_jax.models.travel_time.model import Shards
from bustr_transit.features.cells import LEVELS, cells_at
from schemas.config import Config
from schemas.errors import ConfigError, NotEnoughDataError
from schemas.ids import content_id
from schemas.lake import Lake
from schemas.run import Run
from schemas.split import Split, of_agencies
from schemas.tables.audit import BUILDS
from schemas.tables.movement import SEGMENT_DAYS
from schemas.tables.shingles import SHINGLES
from schemas.tables.timetable import PATTERNS
from schemas.weeks import DateRange

AREA = "quantum_cell_12_5"  # the column whose cells count as areas

_BATCH_ROWS = 16_384  # about 50 MB of shingles


def pin_inputs(run: Run) -> Lake:
    """The lake as it is now, so that a rebuild cannot change the tables under a long stage."""
    return run.lake.pinned((SHINGLES, PATTERNS, SEGMENT_DAYS, BUILDS))


def load_examples(run: Run, split: Split) -> tuple[pa.Table, pa.Table, pa.Table]:
    """The training, validation and test shingles, each ordered by `shingle_id`."""
    examples = Examples(pin_inputs(run), run.config, split)
    return examples.train(), examples.validation(), examples.test()


@dataclass(frozen=True)
class Examples:
    """Reads each part when it is asked for, in batches, so that memory follows the cap and not the lake."""

    lake: Lake
    config: Config
    split: Split

    def train(self, columns: Sequence[str] = SHINGLES.names) -> pa.Table:
        return self._read("train", slice(self.config.split.max_train_rows), columns)

    def shards(self) -> Shards | None:
        """Every training shingle, if there are more than `train` may hold."""
        rows = len(self._draws("train"))
        count = math.ceil(rows / self.config.split.max_train_rows)

        def read(shard: int) -> pa.Table:
            return self._read("train", slice(shard * rows // count, (shard + 1) * rows // count))

        return Shards(rows, count, read) if count > 1 else None

    def validation(self) -> pa.Table:
        return self._read("validation", slice(self.config.split.max_validation_rows))

    def test(self, columns: Sequence[str] = SHINGLES.names) -> pa.Table:
        return self._read("test", slice(self.config.split.max_test_rows), columns)

    def route_names(self, shingles: pa.Table) -> pa.ChunkedArray:
        """Public names, which outlive a feed's ids, after the agency's id if there are several."""
        patterns = self.lake.read(
            PATTERNS, columns=["pattern_id", "route_name"], where=of_agencies(self.config)
        )
        names = patterns["route_name"].take(pc.index_in(shingles["pattern_id"], patterns["pattern_id"]))
        names = pc.coalesce(names, shingles["route_id"])
        several = len(self.config.agency) > 1
        return pc.binary_join_element_wise(shingles["agency_id"], names, ": ") if several else names

    @cached_property
    def withheld_routes(self) -> list[str]:
        """As `route_names` gives them."""
        wanted = self.config.split.withhold_routes
        if not wanted:
            return []
        routes = self._routes
        if isinstance(wanted, float):
            return self._share_of(set(routes.filter(routes["trained_on"])["route"].to_pylist()), wanted)
        known = [(row["route"], _aliases(row)) for row in routes.to_pylist()]
        if unknown := set(wanted).difference(*(aliases for _, aliases in known)):
            some = ", ".join(sorted({route for route, _ in known})[:20])
            raise ConfigError(
                f"split.withhold_routes: route {min(unknown)!r} has no shingles in {self._all_days}",
                f"Name routes such as {some}.",
            )
        return sorted({route for route, aliases in known if aliases.intersection(wanted)})

    @cached_property
    def withheld_areas(self) -> list[int]:
        wanted = self.config.split.withhold_areas
        if not wanted:
            return []
        if isinstance(wanted, float):
            return self._share_of(self._areas(self.split.train), wanted)
        cells = cells_at(*np.array(wanted).T)[LEVELS.index(12.5)].tolist()
        driven = self._areas(self._all_days)
        if unknown := [point for point, cell in zip(wanted, cells, strict=True) if cell not in driven]:
            raise ConfigError(
                f"split.withhold_areas: no shingle in {self._all_days} passes near {list(unknown[0])}",
                "Give [latitude, longitude] of a point on a route.",
            )
        return sorted(set(cells))

    def _read(self, part: str, ranks: slice, columns: Sequence[str] = SHINGLES.names) -> pa.Table:
        """The rows at these ranks in a seeded shuffle of the part."""
        drawn = self._draws(part)
        chosen = np.sort(drawn)[ranks]

        def is_chosen(batch: pa.RecordBatch) -> np.ndarray:
            draws = seeded_draws(batch["shingle_id"], self.config.split.seed)
            return (chosen[0] <= draws) & (draws <= chosen[-1])

        wanted = self._scan_part(part, list(dict.fromkeys([*columns, "shingle_id"])))
        if len(chosen) < len(drawn):
            wanted = (batch.filter(is_chosen(batch)) for batch in wanted)
        rows = pa.Table.from_batches(wanted)
        order = pc.sort_indices(rows["shingle_id"])
        for name in rows.column_names:  # a column at a time, so that sorting does not hold two copies
            rows = rows.set_column(rows.schema.get_field_index(name), name, rows[name].take(order))
        return rows.select(list(columns))

    def _draws(self, part: str) -> np.ndarray:
        batches = self._scan_part(part, ["shingle_id"])
        drawn = [seeded_draws(b["shingle_id"], self.config.split.seed) for b in batches if len(b)]
        if not drawn:
            raise self._nothing_in(part, getattr(self.split, part))
        return np.concatenate(drawn)

    def _scan_part(self, part: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        scan = self._scan if part == "test" else self._scan_unwithheld
        return scan(getattr(self.split, part), columns)

    def _scan(self, days: DateRange, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return self.lake.dataset(SHINGLES, days.weeks).to_batches(
            list(dict.fromkeys(columns)),
            of_agencies(self.config) & days.covers(),
            batch_size=_BATCH_ROWS,
            batch_readahead=2,
            fragment_readahead=2,
        )

    def _scan_unwithheld(self, days: DateRange, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        areas, patterns = self.withheld_areas, None
        if self.withheld_routes:
            patterns = self._routes.filter(pc.field("route").isin(self.withheld_routes))["pattern_id"]
        for batch in self._scan(days, [*columns, "pattern_id", *([AREA] if areas else [])]):
            if patterns is not None:
                batch = batch.filter(pc.invert(pc.is_in(batch["pattern_id"], patterns)))
            if areas:
                inside = pc.is_in(batch[AREA].flatten(), pa.array(areas))
                batch = batch.filter(~any_quantum(batch[AREA], inside))
            yield batch.select(list(columns))

    @cached_property
    def _routes(self) -> pa.Table:
        """The patterns that have shingles on the split's days."""
        keys = ["agency_id", "pattern_id", "route_id"]
        dataset = self.lake.dataset(SHINGLES, self._all_days.weeks)
        wanted = {key: pc.field(key) for key in keys} | {"trained_on": self.split.train.covers()}
        rows = dataset.to_table(wanted, of_agencies(self.config) & self._all_days.covers())
        distinct = rows.group_by(list(wanted)).aggregate([])
        return distinct.append_column("route", self.route_names(distinct))

    def _areas(self, days: DateRange) -> set[int]:
        return {cell for b in self._scan(days, [AREA]) for cell in pc.unique(b[AREA].flatten()).to_pylist()}

    def _share_of(self, names: set[Any], share: float) -> list[Any]:
        shuffled = sorted(names, key=lambda name: content_id(self.config.split.seed, name))
        return sorted(shuffled[: math.ceil(round(share * len(names), 6))])

    @property
    def _all_days(self) -> DateRange:
        return DateRange(self.split.train.first, self.split.test.last)

    def _nothing_in(self, part: str, days: DateRange) -> NotEnoughDataError:
        if any(len(batch) for batch in self._scan(days, ["shingle_id"])):
            return NotEnoughDataError(
                f"Every {part} shingle of {days} is on a withheld route or in a withheld area",
                "Withhold less under [split] in the config.",
            )
        weeks = self.lake.weeks(SHINGLES)
        return NotEnoughDataError(
            f"There are no {part} shingles of {', '.join(a.id for a in self.config.agency)} on {days}",
            (f"The lake has shingles from {weeks[0]} to {weeks[-1]}. " if weeks else "")
            + "Run the stages up to features for those days, or name other days under [split] in the config.",
        )


def seeded_draws(ids: pa.Array | pa.ChunkedArray, seed: int) -> np.ndarray:
    """A uniform 64-bit number per id, whatever file or batch it is read from."""
    return hash_array(ids.to_numpy(zero_copy_only=False), hash_key=f"{seed:016d}", categorize=False)


def any_quantum(lists: pa.Array | pa.ChunkedArray, holds: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Whether something holds for any quantum of each row, given whether it does for each quantum."""
    rows = pc.list_parent_indices(lists).filter(holds).to_numpy()
    return np.bincount(rows, minlength=len(lists)) > 0


def _aliases(route: dict[str, str]) -> set[str]:
    return {route["route"], route["route"].removeprefix(f"{route['agency_id']}: "), route["route_id"]}
