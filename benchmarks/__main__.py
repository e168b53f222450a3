"""Every speed ratio, each measured beside its baseline in one run: `make bench`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from benchmarks import matching_speed, pipeline_speed, prediction_speed, training_layers, training_speed
from benchmarks.processes import measure_cost
from benchmarks.ratio import Ratio
from benchmarks.small_city import build_command, build_run
from bustr.cli.options import ConfigOption
from bustr_jax.registry import Registry


def measure(config: Path, scratch: Path, scale: bool) -> Iterator[Ratio]:
    """Run the speed benchmarks on a city. `scale` adds the two long ones, on simulated cities."""
    matching = matching_speed.measure()  # always simulated, since it needs the truth
    rates = matching["bustr_pings_per_s"], matching["fastmm_pings_per_s"]
    yield Ratio("Matching to a known pattern, over fastmm", *rates, "pings/s", at_least=3)
    near = matching["bustr_within_25_m_pct"], matching["fastmm_within_25_m_pct"]
    yield Ratio("Pings within 25 m of the truth, over fastmm", *near, "%", at_least=1)

    run = build_run(config.resolve(), scratch / "home")
    yield from pipeline_speed.compare_with_plain_spark(run, scratch)
    yield from training_speed.measure(run)
    yield from training_layers.measure()

    measure_cost(build_command("train", run, "--models", "bustr_plus"))
    registry = Registry(run.home)
    registry.promote_by_hand(registry.records(name="bustr_plus")[-1])
    yield from prediction_speed.measure(run)
    if scale:
        yield from pipeline_speed.measure_ten_times(scratch)
        yield from pipeline_speed.measure_old_lake(scratch)


def main(
    config: ConfigOption,
    scale: Annotated[bool, typer.Option(help="Also 26 M simulated pings, and a lake of 52 weeks.")] = True,
) -> None:
    """Print the speed ratios as a Markdown table."""
    with tempfile.TemporaryDirectory() as scratch:
        ratios = list(measure(config, Path(scratch), scale))
    print("| Work | Ours | Baseline | Ratio | Target |", "|---|--:|--:|--:|---|", *ratios, sep="\n")


if __name__ == "__main__":
    typer.run(main)
