"""One split's evaluation: score, publish, judge, record, and only then switch models."""

import logging
from collections.abc import Sequence

import pyarrow.compute as pc
from s2sphere import CellId

from bustr_jax.data.examples import Examples
from bustr_jax.evaluation.promotion import Contest, choose_candidate, has_taken_effect
from bustr_jax.evaluation.scores import Scores
from bustr_jax.evaluation.segments import segment_errors
from bustr_jax.registry import Registry
from expectations.gate import Publication
from schemas.ids import content_id
from schemas.records import ModelRecord, RunRecord
from schemas.run import Run
from schemas.split import Split
from schemas.tables.results import EVALUATIONS, INCUMBENT, PREDICTIONS, SEGMENT_ERRORS, TRAVEL_TIME

log = logging.getLogger(__name__)


def evaluate_split(run: Run, examples: Examples, models: Sequence[ModelRecord]) -> None:
    registry, split = Registry(run.home), examples.split
    fingerprint = content_id(run.config.evaluation.model_dump_json(), *sorted(m.files for m in models))
    if not run.force and _is_up_to_date(run, split, fingerprint):
        log.info("%s: already evaluated as %s", split.week, split.run_id)
        return
    candidate = choose_candidate(models, run.config.evaluation)
    leader = (candidate or min(models, key=lambda model: model.figures["validation_mape"])).name
    while True:  # a second time only if someone switches models by hand while this is scoring
        contest = Contest.of(registry, split, candidate)
        labelled = {model.name: model for model in models} | (
            {INCUMBENT: contest.rival} if contest.rival else {}
        )
        scores = Scores(examples, registry, labelled)
        _publish(run, scores, leader)
        for model in models:
            registry.add_figures(split.run_id, model.name, {"test_mape": scores.bootstrap.mape[model.name]})
        verdict = contest.judge(scores.bootstrap, run.config.evaluation)
        RunRecord.of(
            run,
            split,
            examples.lake,
            rows=models[0].rows | {"test": len(scores.test)},
            models=[model.name for model in models],
            leader=leader,
            trajectories=scores.bootstrap.trajectories,
            withheld_routes=examples.withheld_routes,
            withheld_areas=[CellId(cell % 2**64).to_token() for cell in examples.withheld_areas],
            verdict=verdict,
            fingerprint=fingerprint,
        ).save(run.home)
        if (
            not candidate
            or verdict.outcome != "promoted"
            or registry.promote(candidate, verdict.switches_seen)
        ):
            log.info("%s: %s. %s", split.week, verdict.outcome.replace("_", " "), verdict.reason)
            return


def _is_up_to_date(run: Run, split: Split, fingerprint: str) -> bool:
    record = RunRecord.find(run.home, split.run_id)
    published = (pc.field("run_id") == split.run_id) & (pc.field("task") == TRAVEL_TIME)
    return (
        record is not None
        and record.fingerprint == fingerprint
        and has_taken_effect(record.verdict, Registry(run.home).ledger())
        and run.lake.dataset(EVALUATIONS, [split.week]).count_rows(published) > 0
    )


def _publish(run: Run, scores: Scores, leader: str) -> None:
    split = scores.examples.split
    of_run = {"week": [split.week], "run_id": [split.run_id]}
    of_models = of_run | {"model": sorted({*scores.models, INCUMBENT})}
    publication = Publication(run.lake, "evaluate")
    publication.add(PREDICTIONS, scores.predictions(), of_models)
    publication.add(
        SEGMENT_ERRORS,
        segment_errors(scores.examples, scores.test, leader, scores.errors_pct[leader]),
        of_run,
    )
    publication.add(EVALUATIONS, scores.evaluations(leader), of_models | {"task": [TRAVEL_TIME]})
    publication.commit()
