"""Where a training task runs."""

from typing import Any

from airflow.sdk import BaseOperator

from dags.wiring.operators import BustrOperator, Plan
from schemas.config import Config


def build_training_task(*, plan: Plan, config: Config, **options: Any) -> BaseOperator:
    """Build a task that trains on Airflow's machine, or in a pod if the config has `[airflow.pod]`."""
    if config.airflow.pod is None:
        return BustrOperator(plan=plan, settings=config.airflow, **options)
    from dags.wiring.pod import TrainingPod  # needs the `kubernetes` extra

    return TrainingPod(
        plan=plan, settings=config.airflow.pod, accelerator=config.training.accelerator, **options
    )
