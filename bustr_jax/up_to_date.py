"""When `train` and `evaluate` may skip their work.

One rule holds for every model: work is up to date if its record, which is written last, shows the inputs
that the work would have now. `--force` overrides it.

The inputs of training are the run id, which covers the data, `seed`, `[split]` and `[training]`, and any
settings that the catalog adds for the model. Those of an evaluation are `[evaluation]` and the model files.
"""

from collections.abc import Sequence

import pyarrow.compute as pc

from bustr_jax.catalog import TaskSpec, select_settings
from bustr_jax.data.pinned import PinnedSplit
from bustr_jax.evaluation.promotion import has_taken_effect
from schemas.ids import content_id
from schemas.records import EvaluationRecord, ModelRecord
from schemas.tables.results import EVALUATIONS


def is_trained(pinned: PinnedSplit, name: str) -> bool:
    """Tell whether the split has this model, trained with the present settings."""
    record = pinned.registry.find(pinned.split.run_id, name)
    present = pinned.run.config.model_dump(mode="json")
    return record is not None and select_settings(name, record.config) == select_settings(name, present)


def fingerprint_evaluation(pinned: PinnedSplit, task: TaskSpec, models: Sequence[ModelRecord]) -> str:
    """Hash an evaluation's inputs. A model's folder gets a new name each time that it is trained."""
    borrowed = (pinned.registry.find(pinned.split.run_id, name) for name in task.borrowed)
    folders = sorted(record.files for record in (*models, *borrowed) if record)
    return content_id(pinned.run.config.evaluation.model_dump_json(), *folders)


def is_evaluated(pinned: PinnedSplit, task: TaskSpec, fingerprint: str) -> bool:
    """Tell whether the task was evaluated on these inputs, and its rows and any promotion are in place."""
    run, split = pinned.run, pinned.split
    record = EvaluationRecord.find(run.home, split.run_id, task.name)
    of_task = (pc.field("run_id") == split.run_id) & (pc.field("task") == task.name)
    return (
        record is not None
        and record.fingerprint == fingerprint
        and (
            record.verdict is None
            or has_taken_effect(record.verdict, pinned.registry.read_switch_log(task.name))
        )
        and run.lake.dataset(EVALUATIONS, [split.week]).count_rows(of_task) > 0
    )
