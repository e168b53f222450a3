"""Score the travel-time models and the model in use on the same test shingles, and judge the candidate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from s2sphere import CellId

from bustr_jax.data.pinned import PinnedSplit
from bustr_jax.data.shingles import SplitShingles
from bustr_jax.evaluation.ageing import slice_by_age
from bustr_jax.evaluation.predictions import ShinglePredictions
from bustr_jax.evaluation.promotion import PromotionCheck, choose_candidate
from bustr_jax.evaluation.scores import AnsweredSlice, Scores
from bustr_jax.evaluation.segments import compute_segment_errors
from bustr_jax.evaluation.slices import find_slices
from bustr_jax.retired import count_retired_segments
from bustr_transit.network.retired import list_retired_segments
from expectations.gate import Publication
from schemas.records import ModelRecord, RunRecord
from schemas.split import of_agencies
from schemas.tables.results import INCUMBENT, PREDICTIONS, SEGMENT_ERRORS, TRAVEL_TIME


def score_travel_times(pinned: PinnedSplit, models: Sequence[ModelRecord], fingerprint: str) -> Scores:
    """Score the models on the test days' `shingles`, and prepare `predictions` and `segment_errors`."""
    run, split, registry, rules = pinned.run, pinned.split, pinned.registry, pinned.run.config.evaluation
    candidate = choose_candidate(models, rules)
    leader = candidate or min(models, key=lambda model: model.figures["validation_mape"])
    check = PromotionCheck.of(registry, split, candidate)
    if check.incumbent and len(retired := list_retired_segments(run.lake, of_agencies(run.config))):
        check = replace(
            check, is_outdated=count_retired_segments(registry.load(check.incumbent), retired) > 0
        )
    labelled = {model.name: model for model in models}
    if check.comparable_incumbent:
        labelled[INCUMBENT] = check.comparable_incumbent

    shingles = SplitShingles(pinned.lake, run.config, split)
    answers = ShinglePredictions(shingles, registry, labelled)
    # The incumbent's rows are replaced even if none is scored now, so that an earlier attempt's cannot stay.
    of_models = {"model": sorted({*labelled, INCUMBENT})}
    of_run = {"week": [split.week], "run_id": [split.run_id]}
    publication = Publication(run.lake, "evaluate")
    publication.add(PREDICTIONS, answers.tabulate(), of_run | of_models)
    by_segment = compute_segment_errors(shingles, answers.test, leader.name, answers.errors_pct[leader.name])
    publication.add(SEGMENT_ERRORS, by_segment, of_run)

    record = RunRecord.of(
        run,
        split,
        pinned.lake,
        rows=models[0].rows | {"test": len(answers.test)},
        models=[model.name for model in models],
        leader=leader.name,
        trajectories=answers.bootstrap.trajectories,
        withheld_routes=shingles.withheld.routes,
        withheld_areas=[CellId(cell % 2**64).to_token() for cell in shingles.withheld.areas],
        verdict=check.judge(answers.bootstrap, rules),
        fingerprint=fingerprint,
    )
    return Scores(
        slices=chain(_slice_answers(answers, shingles), slice_by_age(registry, leader, answers, rules)),
        scope=of_models | {"task": [TRAVEL_TIME]},
        publication=publication,
        headline_metrics=("mape",),
        record=record,
    )


def _slice_answers(answers: ShinglePredictions, shingles: SplitShingles) -> Iterator[AnsweredSlice]:
    rules, actual_s = shingles.config.evaluation, answers.actual_s
    intervals = {label: answers.bootstrap.find_interval(label) for label in answers.untracked}
    yield AnsweredSlice(TRAVEL_TIME, "all", actual_s, answers.untracked, mape_intervals=intervals)
    for name, rows in find_slices(answers.test, shingles).items():
        if name != "all":
            trajectories = len(np.unique(answers.trajectory[rows]))
            is_large_enough = len(rows) >= rules.min_slice_rows and trajectories >= rules.min_trajectories
            yield AnsweredSlice(TRAVEL_TIME, name, actual_s, answers.untracked, rows, is_large_enough)
    yield AnsweredSlice(TRAVEL_TIME, "tracked", actual_s, answers.tracked)
