"""What models answered, and how well. `week` is the test week of the run."""

from schemas.table import DOUBLE, LONG, STRING, Column, Table
from schemas.tables.common import RUN_ID, SEGMENT_ID, WEEK

TRAVEL_TIME = "travel_time"  # the task of the models that predict shingles
INCUMBENT = "incumbent"  # in place of a model's name: the one that was in use when the run began

# The values of the slices `weekday=` and `length=`, in order.
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
LENGTH_BANDS = ("0-1 km", "1-2 km", "2-3 km", "3-4 km", "4-5 km", "5+ km")

_MODEL = Column("model", STRING, "The model's name, or `incumbent` for the one that was in use.")

PREDICTIONS = Table(
    "predictions",
    "a model's answer for a test shingle",
    (
        RUN_ID,
        WEEK,
        _MODEL,
        Column("shingle_id", STRING, "The shingle."),
        Column("predicted_s", DOUBLE, "Predicted duration.", between=(0, None)),
        Column("p10_s", DOUBLE, "10th percentile, from models that give one.", optional=True),
        Column("p50_s", DOUBLE, "Median.", optional=True),
        Column("p90_s", DOUBLE, "90th percentile.", optional=True),
    ),
    key=("run_id", "model", "shingle_id"),
)

EVALUATIONS = Table(
    "evaluations",
    "one metric of one model on one slice of the test rows",
    (
        RUN_ID,
        WEEK,
        Column("task", STRING, "What was predicted; `travel_time` for shingles."),
        _MODEL,
        Column("slice", STRING, "Which test rows: `all`, a name such as `new_routes`, or `dimension=value`."),
        Column(
            "metric", STRING, "The metric's name. `mape`, the mean absolute percentage error, is in percent."
        ),
        Column("value", DOUBLE, "Its value; null where the slice has too few rows.", optional=True),
        Column("n", LONG, "Test rows in the slice.", between=(0, None)),
    ),
    key=("run_id", "task", "model", "slice", "metric"),
)

SEGMENT_ERRORS = Table(
    "segment_errors",
    "the error of a run's leading model on the test shingles that cross one segment",
    (
        RUN_ID,
        WEEK,
        _MODEL,
        SEGMENT_ID,
        Column("speed_mps", DOUBLE, "Speed of the buses seen on it on the test days.", optional=True),
        Column("mape", DOUBLE, "Mean absolute error of those whole shingles, in percent.", between=(0, None)),
        Column("bias_pct", DOUBLE, "Their mean signed error: above 0, buses were faster than predicted."),
        Column("n", LONG, "How many shingles.", between=(1, None)),
    ),
    key=("run_id", "segment_id"),
)
