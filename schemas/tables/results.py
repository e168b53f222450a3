"""What models answered, and how well. `week` is the test week of the run."""

from schemas.table import DOUBLE, LONG, STRING, Column, Table
from schemas.tables.common import RUN_ID, WEEK

_MODEL = Column("model", STRING, "The model's name.")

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
    "a figure",
    (
        RUN_ID,
        WEEK,
        Column("task", STRING, "What was predicted; `travel_time` for shingles."),
        _MODEL,
        Column("slice", STRING, "Which test rows: `all`, or `dimension=value`."),
        Column("metric", STRING, "`mape` is in percent."),
        Column("value", DOUBLE, "The figure; null where the slice has too few rows.", optional=True),
        Column("n", LONG, "Test rows in the slice.", between=(0, None)),
    ),
    key=("run_id", "task", "model", "slice", "metric"),
)
