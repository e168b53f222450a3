"""Named subsets of the test rows, which show where a model fails."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_jax.data.scanning import AREA, has_flagged_quantum, name_routes
from bustr_jax.data.shingles import SplitShingles
from bustr_transit.clock import DAY_S, HOUR_S
from schemas.tables.results import LENGTH_BANDS, WEEKDAYS

Slices = dict[str, np.ndarray]  # the row numbers of each


def find_slices(test: pa.Table, shingles: SplitShingles) -> Slices:
    """Sort test rows of `shingles` into slices, such as `all`, `new_routes` and `hour=08`."""
    length_km = (test["length_m"].to_numpy() // 1000).astype(int)
    dimensions = {
        "agency": test["agency_id"],
        "route": name_routes(shingles.lake, shingles.config, test),
        "day": test["service_date"].cast(pa.string()),
        "weekday": _look_up_names(WEEKDAYS, test["weekday"].to_numpy()),
        "hour": _look_up_names(
            [f"{hour:02d}" for hour in range(24)], test["time_of_day_s"].to_numpy() // HOUR_S
        ),
        "length": _look_up_names(LENGTH_BANDS, length_km.clip(max=len(LENGTH_BANDS) - 1)),
        "weather": _classify_weather(test),
        "speed_source": test["speed_source"],
    }
    masks = _mask_by_novelty(test, shingles.read_train(["pattern_id", AREA]))
    local_start = _find_local_start(test)
    for name, (start, end) in shingles.config.evaluation.periods.items():
        masks[f"period={name}"] = (local_start >= np.datetime64(start)) & (local_start < np.datetime64(end))
    return {
        "all": np.arange(len(test)),
        **{name: np.flatnonzero(mask) for name, mask in masks.items()},
        **{
            f"{name}={value}": rows
            for name, values in dimensions.items()
            for value, rows in _group_rows(values)
        },
    }


def _mask_by_novelty(test: pa.Table, train: pa.Table) -> dict[str, np.ndarray]:
    """As in section 6.4 of the BusTr paper, where a route is its exact sequence of stops."""
    new_route = ~pc.is_in(test["pattern_id"], pc.unique(train["pattern_id"])).to_numpy()
    seen = pc.is_in(pc.list_flatten(test[AREA]), pc.unique(pc.list_flatten(train[AREA])))
    new_area = has_flagged_quantum(test[AREA], pc.invert(seen))
    return {"familiar": ~(new_route | new_area), "new_routes": new_route, "new_areas": new_area}


def _classify_weather(test: pa.Table) -> pa.Array:
    snow, rain, wet = test["is_snowing"], test["is_raining"], pc.greater(test["precipitation_mm"], 0)
    holds = [snow, pc.or_kleene(rain, wet), pc.is_valid(pc.coalesce(snow, rain, wet))]
    kind = np.select([mask.fill_null(False).to_numpy() for mask in holds], [0, 1, 2], 3)
    return _look_up_names(["snow", "rain", "dry", "unknown"], kind)


def _find_local_start(test: pa.Table) -> np.ndarray:
    """Find each shingle's local date and time. A service day may spill into the dates on either side.

    A shingle whose `weekday` is Tuesday, in the service day of a Monday, has a spill of one day.
    """
    spill = (test["weekday"].to_numpy() - pc.day_of_week(test["service_date"]).to_numpy() + 1) % 7 - 1
    return test["service_date"].to_numpy() + (spill * DAY_S + test["time_of_day_s"].to_numpy()).astype(
        "m8[s]"
    )


def _look_up_names(names: Sequence[str], codes: np.ndarray) -> pa.Array:
    return pa.array(names).take(codes)


def _group_rows(values: pa.Array | pa.ChunkedArray) -> Iterator[tuple[str, np.ndarray]]:
    rows = pa.table({"value": values, "row": np.arange(len(values))})
    groups = rows.group_by("value", use_threads=False).aggregate([("row", "list")])
    for value, members in zip(groups["value"].to_pylist(), groups["row_list"], strict=True):
        yield value, members.values.to_numpy()
