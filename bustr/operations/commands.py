"""The commands that status suggests. Each finishes the job: it also runs the stages that come after."""

import shlex
from contextlib import suppress
from dataclasses import replace

from bustr.pipeline import STAGES
from schemas.config import load_config
from schemas.errors import ConfigError
from schemas.run import Run
from schemas.weeks import WeekRange

WAIT, MAINTAIN = "wait", "maintain"  # recorded like stages
STAGE_NAMES = [stage.name for stage in STAGES]
SPARK_STAGE_NAMES = [stage.name for stage in STAGES if stage.uses_spark]


def repeating(stage: str) -> list[str]:
    """Give the command's arguments that run a stage again.

    Mended files reach a Spark stage only through the stages before it, so those run too.
    """
    return ["run", "--until", stage] if stage in SPARK_STAGE_NAMES[1:] else [stage]


def compose_run(run: Run, last: str, *options: str) -> str:
    """Compose the command that runs every stage up to `last`, with the run's options and these."""
    return _compose(run, ["run"] if last == STAGE_NAMES[-1] else ["run", "--until", last], *options)


def compose_retry(run: Run, stage: str, until: str | None, furthest: str) -> str:
    """Compose the command to run once a failure of `stage` is mended.

    `until` is the last stage of the command that failed, or None if that ran one stage alone. `furthest` is
    the last stage that the home has ever finished.
    """
    if stage == MAINTAIN:
        return _compose(run, [stage])
    if stage == WAIT:
        return f"{_compose(run, [stage])} && {compose_run(run, furthest)}"
    asked = until or stage
    last = max(asked, furthest, key=STAGE_NAMES.index)
    if run.force and run.weeks and stage != STAGE_NAMES[0] and (until or stage in SPARK_STAGE_NAMES):
        run = replace(run, keep_rows=True)  # an ingest that is only repeated must drop no rows
    models = [] if asked in SPARK_STAGE_NAMES else _name_models(run)
    if until or stage in SPARK_STAGE_NAMES:
        retry = compose_run(run, asked, *models)
    else:
        retry, last = _compose(run, [stage], *models), STAGE_NAMES[-1]
    if last == asked:
        return retry
    # Spark's weeks may be a look-back, and `train` would fit a model for each of them.
    is_look_back = asked in SPARK_STAGE_NAMES and last not in SPARK_STAGE_NAMES
    weeks = WeekRange(run.weeks.last, run.weeks.last) if run.weeks and is_look_back else run.weeks
    rest = replace(run, weeks=weeks, force=False, keep_rows=False)
    return compose_run(run, last) if rest == run and not models else f"{retry} && {compose_run(rest, last)}"


def _name_models(run: Run) -> list[str]:
    """Give the `--models` option, unless the config asks for the same ones."""
    with suppress(ConfigError):
        if load_config(run.config_path).models == run.config.models:
            return []
    return ["--models", ",".join(run.config.models)]


def _compose(run: Run, words: list[str], *options: str) -> str:
    command = ["bustr", *words, "--config", str(run.config_path), "--home", str(run.home.root)]
    command += ["--weeks", str(run.weeks)] if run.weeks else []
    flags = {"--force": run.force, "--keep-rows": run.keep_rows, "--allow-shrinking": run.allow_shrinking}
    return shlex.join([*command, *options, *(flag for flag, is_set in flags.items() if is_set)])
