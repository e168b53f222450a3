"""A claim as a record and as a row: all that must leave a task for buses to be compared with each other."""

import numpy as np
import pyarrow as pa

from schemas.table import DATE, STRING, Column, Table
from schemas.weeks import weeks_of

# A trajectory's possible cuts are numbered from 1. Its start is 0, and this is its end.
LAST_PART = 8

_FIELDS = (
    ("contest_day", np.int64, "The date whose claims it is settled with; the same for a whole trajectory."),
    ("subject_start_s", np.float64, "When the trajectory began."),
    ("from_part", np.int64, "The cut at which the reading begins."),
    ("to_part", np.int64, "The cut at which it ends."),
    ("reading", np.int64, "Which of the trajectory's readings it is."),
    ("rank", np.int64, "Its place among the trajectory's claims, which settles ties."),
    ("path", np.int64, "The reading's path."),
    ("trip", np.int64, "The trip that it claims, or NONE."),
    ("day", np.int64, "The service date that it would have."),
    ("block", np.int64, "The trip's block, or NONE."),
    ("timing", np.int64, "The trip's value of `Schedule.timings`."),
    ("due_start_s", np.float64, "When the trip is due to leave its first stop, if it has fixed times."),
    ("due_end_s", np.float64, "When the trip is due at its last stop."),
    ("start_s", np.float64, "When the bus had got going."),
    ("end_s", np.float64, "When it had nearly finished."),
    ("from_m", np.float64, "Where it began."),
    ("to_m", np.float64, "Where it ended."),
    ("cost", np.float64, "How unlikely it is, taken alone."),
    ("late_cost", np.float64, "The part of that which is for starting late."),
    ("probability", np.float64, "How likely it is, given every other claim. Known once it is granted."),
    ("is_timed", np.bool_, "The trip has fixed times, so only one bus can drive it."),
    ("is_reported", np.bool_, "The bus named the trip."),
    ("is_empty", np.bool_, "The claim is that the bus was not in service."),
)
CLAIM = np.dtype([(name, kind) for name, kind, _ in _FIELDS], align=True)

# It is only ever staged, and is no table of the lake.
TRIP_CLAIMS = Table(
    "trip_claims",
    "one thing that a trajectory, or a part of one, may have been",
    (
        Column("week", STRING, "The week of `contest_day`."),
        Column("task_id", STRING, "The Spark task that holds its pings, if there is one.", optional=True),
        Column("vehicle_id", STRING, "The bus."),
        Column("subject_id", STRING, "The trajectory, as the search first found it."),
        *(Column(name, pa.from_numpy_dtype(kind), meaning) for name, kind, meaning in _FIELDS),
    ),
)


def to_claim_rows(claims: np.ndarray, vehicle_ids: pa.Array, subject_ids: pa.Array) -> pa.Table:
    """Build `trip_claims` from an array of CLAIM, and the vehicle and trajectory of each."""
    return TRIP_CLAIMS.build(
        week=weeks_of(pa.array(claims["contest_day"].astype(np.int32)).cast(DATE)),
        vehicle_id=vehicle_ids,
        subject_id=subject_ids,
        **{name: claims[name] for name, _, _ in _FIELDS},
    )


def to_claims(rows: pa.Table) -> np.ndarray:
    """Read rows of `trip_claims` as an array of CLAIM."""
    claims = np.empty(rows.num_rows, CLAIM)
    for name, _, _ in _FIELDS:
        claims[name] = rows[name].to_numpy()
    return claims
