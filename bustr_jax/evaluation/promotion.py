"""Whether a run's candidate should replace the model in use."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from bustr_jax.evaluation.bootstrap import Bootstrap
from bustr_jax.registry import Registry
from schemas.config.evaluation import Evaluation
from schemas.models import BASELINES
from schemas.records import Comparison, ModelRecord, PromotionOutcome, RunRecord, SwitchLog, Verdict
from schemas.split import Split
from schemas.tables.results import INCUMBENT


def choose_candidate(models: Sequence[ModelRecord], rules: Evaluation) -> ModelRecord | None:
    """Choose the model with the least validation error. The test days judge it, so they must not pick it."""
    eligible = [m for m in models if m.name not in BASELINES and rules.candidate in (None, m.name)]
    return min(eligible, key=lambda model: (model.figures["validation_mape"], model.name), default=None)


@dataclass(frozen=True)
class PromotionCheck:
    """One run's candidate, and the incumbent that it would replace: the model in use."""

    split: Split
    candidate: ModelRecord | None
    incumbent: ModelRecord | None
    switches_seen: int  # the length of the switch log that named the incumbent
    overruled: bool  # whether a person chose the incumbent, with this week's models or later ones to hand
    is_outdated: bool = False  # whether the incumbent is keyed by retired segments, and so cannot answer

    @classmethod
    def of(cls, registry: Registry, split: Split, candidate: ModelRecord | None) -> Self:
        """Look up the incumbent in the registry's switch log."""
        switch_log = _read_switch_log_as_first_seen(registry, split, candidate)
        by_hand = bool(switch_log.switches) and switch_log.switches[-1].action != "promoted"
        return cls(
            split,
            candidate,
            registry.get(switch_log.in_use) if switch_log.in_use else None,
            len(switch_log.switches),
            by_hand and split.week <= max(switch.week for switch in switch_log.switches),
        )

    @property
    def comparable_incumbent(self) -> ModelRecord | None:
        """The incumbent, unless it learned from later days than the candidate: those may be the test days."""
        fair = self.incumbent and self.incumbent.validation.last <= self.split.validation.last
        return self.incumbent if fair and not self.is_outdated else None

    def judge(self, bootstrap: Bootstrap, rules: Evaluation) -> Verdict:
        """Compare the candidate with each baseline and the incumbent, and decide whether to promote it."""
        comparisons = self._compare(bootstrap, rules)
        outcome, reason = self._decide(comparisons, bootstrap.trajectories, rules)
        return Verdict(
            outcome=outcome,
            reason=reason,
            candidate=self.candidate.id if self.candidate else None,
            incumbent=self.incumbent.id if self.incumbent else None,
            comparisons=comparisons,
            switches_seen=self.switches_seen,
        )

    def _compare(self, bootstrap: Bootstrap, rules: Evaluation) -> tuple[Comparison, ...]:
        if self.candidate is None:
            return ()
        name, comparisons = self.candidate.name, []
        for other in (*BASELINES, INCUMBENT) if self.comparable_incumbent else BASELINES:
            low, high = bootstrap.find_interval(name, less=other)
            if other == INCUMBENT:  # not shown to be worse, and shown not to be much worse
                passed = low <= 0 and high <= bootstrap.mape[other] * rules.tolerance_pct / 100
            else:
                passed = high < 0
            difference = bootstrap.mape[name] - bootstrap.mape[other]
            comparisons.append(
                Comparison(against=other, difference=difference, low=low, high=high, passed=passed)
            )
        return tuple(comparisons)

    def _decide(
        self, comparisons: Sequence[Comparison], trajectories: int, rules: Evaluation
    ) -> tuple[PromotionOutcome, str]:
        if self.candidate is None:
            wanted = rules.candidate or "model other than the baselines"
            return "no_candidate", f"No {wanted} was trained, so there is nothing to promote."
        name = self.candidate.name
        if self.incumbent and self.incumbent.validation.last > self.split.validation.last:
            return (
                "backfill",
                "The model in use learned from later days, so it is neither scored nor replaced.",
            )
        if trajectories < rules.min_trajectories:
            return "turned_down", f"The test days have too few trajectories to judge by: {trajectories}."
        if failed := [comparison for comparison in comparisons if not comparison.passed]:
            return "turned_down", _explain_failure(name, max(failed, key=lambda comparison: comparison.high))
        if self.incumbent and self.incumbent.id == self.candidate.id:
            return "held", f"{name} beats every baseline, and is in use already."
        merit = f"{name} beats every baseline"
        if self.comparable_incumbent:
            is_better = comparisons[-1].high < 0
            merit += " and the model in use" if is_better else " and is no worse than the model in use"
        elif self.is_outdated:
            merit += ", and the model in use was trained on segments that have since been cut again"
        if not rules.promote:
            return "held", f"{merit}, but evaluation.promote is off."
        if self.overruled and not self.is_outdated:
            return (
                "held",
                f"{merit}, but the model in use was chosen by hand, which stands until a later week.",
            )
        return "promoted", f"{merit}." if self.incumbent else f"{merit}, and is the first model in use."


def _read_switch_log_as_first_seen(
    registry: Registry, split: Split, candidate: ModelRecord | None
) -> SwitchLog:
    """A rerun faces the incumbent that the first run faced, and not its own candidate or a later one."""
    switch_log, earlier = registry.read_switch_log(), RunRecord.find(registry.home, split.run_id)
    candidate_id = candidate.id if candidate else None
    if (
        earlier
        and earlier.verdict.candidate == candidate_id
        and has_taken_effect(earlier.verdict, switch_log)
    ):
        first_seen = SwitchLog(switches=switch_log.switches[: earlier.verdict.switches_seen])
        is_retired = first_seen.in_use is not None and not registry.find(*first_seen.in_use.split("/"))
        if not is_retired:
            return first_seen
    return switch_log


def has_taken_effect(verdict: Verdict, switch_log: SwitchLog) -> bool:
    """Tell whether the switch log shows what a verdict decided.

    It does not if the run was killed before it made its promotion, or if a person switched models first.
    """
    following = switch_log.switches[verdict.switches_seen :]
    return verdict.outcome != "promoted" or (bool(following) and following[0].model_id == verdict.candidate)


def _explain_failure(name: str, comparison: Comparison) -> str:
    other = "the model in use" if comparison.against == INCUMBENT else f"the {comparison.against} baseline"
    if comparison.low > 0:
        finding = "is worse than"
    else:
        finding = "may be worse than" if comparison.against == INCUMBENT else "does not clearly beat"
    return (
        f"{name} {finding} {other}: {comparison.difference:+.2f} points of MAPE "
        f"({comparison.low:+.2f} to {comparison.high:+.2f})."
    )
