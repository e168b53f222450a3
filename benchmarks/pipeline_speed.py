"""The Spark stages beside plain Spark, beside their own gates, at ten times the size, and on an old lake."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.processes import cost_of
from benchmarks.ratio import Ratio
from benchmarks.small_city import command, run_of, small_city
from bustr_transit.simulator.city import simulate
from schemas.run import Run
from schemas.weeks import shift_week

_FIRST_WEEK = "2024-W09"  # of every simulated city
_TO_SHINGLES = ("--until", "features")


def against_plain_spark(run: Run, scratch: Path) -> Iterator[Ratio]:
    """Fills the run's home. Both sides pay for starting Python and Spark."""
    peer = cost_of(
        [sys.executable, "-m", "benchmarks.plain_spark", str(run.config_path), str(scratch / "plain")]
    )
    ours = cost_of(command("run", run, *_TO_SHINGLES))
    yield Ratio("Raw files to shingles, over plain Spark", ours.seconds, peer.seconds, "s", at_most=5)
    log = (run.home.logs / "bustr.log").read_text()
    gates_s = sum(map(float, re.findall(r"Checked \w+ in ([\d.]+) s", log)))
    yield Ratio("Gates, over the rest of those stages", gates_s, ours.seconds - gates_s, "s", at_most=0.15)


def at_ten_times(scratch: Path) -> Iterator[Ratio]:
    """One week of 2.6 M and of 26 M pings, from ten times the streets and buses."""
    costs = []
    for scale in (65, 650):
        simulate(scratch / f"city-{scale}", weeks=1, scale=scale)
        run = run_of(scratch / f"city-{scale}" / "bustr.toml", scratch / f"home-{scale}")
        costs.append(cost_of(command("run", run, *_TO_SHINGLES)))
    small, large = costs
    yield Ratio("Time for ten times the pings", large.seconds, small.seconds, "s", at_most=10)
    yield Ratio("Peak memory for ten times the pings", large.peak_gb, small.peak_gb, "GB", at_most=1.5)


def on_an_old_lake(scratch: Path) -> Iterator[Ratio]:
    """The same week, all six stages, on lakes that hold the 4 and the 52 weeks before it."""
    config = small_city(scratch / "year", weeks=53)
    config.write_text(config.read_text() + "\n[split]\ntrain_weeks = 2\n")
    last, seconds = shift_week(_FIRST_WEEK, 52), []
    for held in (52, 4):
        run = run_of(config, scratch / f"lake-{held}")
        earlier = f"{shift_week(last, -held)}..{shift_week(last, -1)}"
        subprocess.run(command("run", run, "--weeks", earlier, *_TO_SHINGLES), check=True)
        seconds.append(cost_of(command("run", run, "--weeks", last)).seconds)
    yield Ratio("One more week on 52, over one more on 4", seconds[0], seconds[1], "s", at_most=1.2)
