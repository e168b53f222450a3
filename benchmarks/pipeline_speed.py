"""The Spark stages beside plain Spark, beside their own gates, at ten times the size, and on an old lake."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.processes import measure_cost
from benchmarks.ratio import Ratio
from benchmarks.small_city import build_command, build_run, simulate_small_city
from bustr_transit.simulator.city import simulate
from schemas.run import Run
from schemas.weeks import shift_week

_FIRST_WEEK = "2024-W09"  # of every simulated city
_TO_SHINGLES = ("--until", "features")


def compare_with_plain_spark(run: Run, scratch: Path) -> Iterator[Ratio]:
    """Time the Spark stages against plain Spark, and their gates against the rest of them.

    Both sides pay for starting Python and Spark. The run's home is left with its tables built.
    """
    baseline = measure_cost(
        [sys.executable, "-m", "benchmarks.plain_spark", str(run.config_path), str(scratch / "plain")]
    )
    ours = measure_cost(build_command("run", run, *_TO_SHINGLES))
    yield Ratio("Raw files to shingles, over plain Spark", ours.seconds, baseline.seconds, "s", at_most=5)
    log = (run.home.logs / "bustr.log").read_text()
    gates_s = sum(map(float, re.findall(r"Checked \w+ in ([\d.]+) s", log)))
    yield Ratio("Gates, over the rest of those stages", gates_s, ours.seconds - gates_s, "s", at_most=0.15)


def measure_ten_times(scratch: Path) -> Iterator[Ratio]:
    """Compare a week of 26 M pings, from ten times the streets and buses, with a week of 2.6 M."""
    costs = []
    for scale in (65, 650):
        simulate(scratch / f"city-{scale}", weeks=1, scale=scale)
        run = build_run(scratch / f"city-{scale}" / "bustr.toml", scratch / f"home-{scale}")
        costs.append(measure_cost(build_command("run", run, *_TO_SHINGLES)))
    small, large = costs
    yield Ratio("Time for ten times the pings", large.seconds, small.seconds, "s", at_most=10)
    yield Ratio("Peak memory for ten times the pings", large.peak_gb, small.peak_gb, "GB", at_most=1.5)


def measure_old_lake(scratch: Path) -> Iterator[Ratio]:
    """Time all six stages for the same week, on lakes that hold the 52 and the 4 weeks before it."""
    config = simulate_small_city(scratch / "year", weeks=53)
    config.write_text(config.read_text() + "\n[split]\ntrain_weeks = 2\n")
    last, seconds = shift_week(_FIRST_WEEK, 52), []
    for held in (52, 4):
        run = build_run(config, scratch / f"lake-{held}")
        earlier = f"{shift_week(last, -held)}..{shift_week(last, -1)}"
        subprocess.run(build_command("run", run, "--weeks", earlier, *_TO_SHINGLES), check=True)
        seconds.append(measure_cost(build_command("run", run, "--weeks", last)).seconds)
    yield Ratio("One more week on 52, over one more on 4", seconds[0], seconds[1], "s", at_most=1.2)
