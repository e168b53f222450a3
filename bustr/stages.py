"""The stages, in order. This one list drives the CLI and the DAG, and importing it loads nothing heavy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    name: str
    summary: str
    module: str  # has a function of the stage's name that takes a `Run`

    @property
    def uses_spark(self) -> bool:
        return self.module.startswith("jobs.")


STAGES = (
    Stage("ingest", "Read GTFS, pings, stop visits, weather and road speeds into tables.", "jobs.stages"),
    Stage(
        "match", "Place buses on their patterns; derive stop visits and segment traversals.", "jobs.stages"
    ),
    Stage("features", "Cut trajectories into shingles, with speeds and weather.", "jobs.stages"),
    Stage("train", "Fit the models on the training days.", "bustr_jax.stages"),
    Stage("evaluate", "Test the models on held-out days, and promote one that earns it.", "bustr_jax.stages"),
    Stage("report", "Write the run's HTML report.", "bustr.report.stage"),
)
