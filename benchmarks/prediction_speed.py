"""The time of one warm query, and of each query in a batch.

python -m benchmarks.prediction_speed --home HOME
"""

import random
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import typer

from benchmarks.ratio import Ratio
from bustr import Predictor, Query
from bustr.serving.home import open_run
from bustr_jax.registry import Registry
from bustr_transit.timetable import load_feeds
from schemas.run import Run

_TARGET_MS = 5.0


def draw_queries(run: Run, count: int) -> list[Query]:
    """Draw rides between two random stops of a random pattern, by day on the model's first test day."""
    agency, day = run.config.agency[0].id, Registry(run.home).require_in_use().test.first
    patterns, draw = load_feeds(run.lake, agency, day, day)[-1].patterns.to_pylist(), random.Random(0)

    def query() -> Query:
        pattern = draw.choice(patterns)
        board, alight = sorted(draw.sample(range(len(pattern["stop_ids"])), 2))
        at = datetime(day.year, day.month, day.day) + timedelta(hours=draw.uniform(6, 22))
        return Query(pattern["route_id"], pattern["stop_ids"][board], pattern["stop_ids"][alight], at)

    return [query() for _ in range(count)]


def measure(
    run: Run, singles: int = 500, batch: int = 10_000, clock: Callable[[], float] = time.perf_counter
) -> list[Ratio]:
    """Time random rides, one by one and in a batch."""
    agency, query = run.config.agency[0].id, iter(draw_queries(run, 1100 + singles + batch)).__next__

    def milliseconds(work: Callable[..., object], *arguments: object) -> float:
        started = clock()
        work(*arguments)
        return 1000 * (clock() - started)

    predictor = Predictor(run.home.root, run.config_path if run.config_path.exists() else None, agency=agency)
    predictor.predict_many([query() for _ in range(1000)])
    for _ in range(100):
        predictor.predict(*query())
    single_ms = float(np.percentile([milliseconds(predictor.predict, *query()) for _ in range(singles)], 90))
    each_ms = milliseconds(predictor.predict_many, [query() for _ in range(batch)]) / batch
    return [
        Ratio("A warm query's 90th percentile, beside the target", single_ms, _TARGET_MS, "ms", at_most=1),
        Ratio(f"A query among {batch:,}, beside a single one", each_ms, single_ms, "ms", at_most=0.05),
    ]


def main(home: Path = Path("bustr-home"), config: Path | None = None, cpu: bool = False) -> None:
    """Print the times. --cpu counts processor time, for a machine that is busy with other work."""
    print(*measure(open_run(home, config), clock=time.process_time if cpu else time.perf_counter), sep="\n")


if __name__ == "__main__":
    typer.run(main)
