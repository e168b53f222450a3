"""The three questions that a weekly run answers, in words. The page and the summary share them."""

from typing import Literal, NamedTuple

from bustr.report.results import Results, SliceRow
from schemas.records import RunRecord
from schemas.tables.results import INCUMBENT

# A slice is called out when its error is this many times the overall one; smaller gaps come and go weekly.
_NOTABLY_WORSE = 1.1

_PHRASES = {
    "period": "during {}",
    "weather": "in {} weather",
    "route": "on route {}",
    "hour": "in the hour from {}:00",
    "day": "on {}",
    "length": "on stretches of {}",
    "speed_source": "with {} speeds",
    "agency": "at {}",
}
_ADJECTIVES = {"weather=rain": "rainy", "weather=snow": "snowy", "speed_source=history": "historical"}
_OUTCOMES = {
    "promoted": "Promoted",
    "turned_down": "Turned down",
    "backfill": "Backfill",
    "held": "Held",
    "no_candidate": "No candidate",
}

Tone = Literal["good", "bad", "plain"]


class Answer(NamedTuple):
    """One of the three questions, with its answer in a headline and a few sentences."""

    question: str
    headline: str
    details: list[str]
    tone: Tone
    section: str  # of the page, with the evidence


def answer_questions(results: Results) -> list[Answer]:
    """Say whether the new model is better, where it fails, and whether it holds up on new ground.

    A run of only per-pattern models has no answers.
    """
    if results.record is None:
        return []
    return [_is_it_better(results, results.record), _where_it_fails(results), _does_it_hold_up(results)]


def describe_outcome(record: RunRecord) -> tuple[str, Tone]:
    """Give the word for what became of a run's candidate, and the tone to show it in."""
    tones: dict[str, Tone] = {"promoted": "good", "turned_down": "bad"}
    return _OUTCOMES[record.verdict.outcome], tones.get(record.verdict.outcome, "plain")


def _is_it_better(results: Results, record: RunRecord) -> Answer:
    metrics, overall = results.metrics, results.slice_row("all", "")
    others = [f"{overall.baseline_mape:.1f}% for {overall.baseline}"] if record.verdict.candidate else []
    if metrics.value(INCUMBENT) is not None:
        others.insert(0, f"{overall.incumbent_mape:.1f}% for the model in use")
    score = f"{results.leader} is off by {overall.mape:.1f}% on average"
    score += f", against {' and '.join(others)}." if others else "."
    details = [record.verdict.reason, score]
    if record.verdict.outcome != "promoted" and record.verdict.incumbent is None:
        details.append(
            f"Nothing was in use. To use it anyway: bustr models promote {record.run_id}/{record.leader}"
        )
    headline, tone = describe_outcome(record)
    question = "Is the new model better than the one in use?"
    return Answer(question, headline, details, tone, "models")


def _where_it_fails(results: Results) -> Answer:
    overall = results.metrics.value(results.leader) or 0
    scored = {name: [row for row in results.slice_rows(name) if row.mape is not None] for name in _PHRASES}
    scored = {name: rows for name, rows in scored.items() if len(rows) > 1 or (rows and name == "period")}
    worst = [(max(rows, key=_mape), name) for name, rows in scored.items()]
    notable = [
        (row, _PHRASES[name].format(_ADJECTIVES.get(row.name, row.label)))
        for row, name in sorted(worst, key=lambda pair: -_mape(pair[0]))
        if _mape(row) > _NOTABLY_WORSE * overall and row.label != "unknown"
    ]
    details = [f"{row.mape:.1f}% {phrase} ({row.shingles:,} shingles)." for row, phrase in notable[:3]]
    all_rows = [row for rows in scored.values() for row in rows]
    question = "Where does it fail?"
    if not all_rows:
        return Answer(
            question, "Too few rows to say", ["No slice has enough for a figure."], "plain", "slices"
        )
    lost = sum(row.loses for row in all_rows)
    details.append(f"A baseline does better on {lost or 'none'} of {len(all_rows)} slices.")
    headline = f"Worst {notable[0][1]}" if notable else "Nowhere in particular"
    return Answer(question, headline, details, "plain", "slices")


def _does_it_hold_up(results: Results) -> Answer:
    rows = [results.slice_row("new_routes", "New routes"), results.slice_row("new_areas", "New areas")]
    measured = [row for row in rows if row.mape is not None]
    details = [_describe_novelty(row) for row in rows]
    question = "Does it hold up on new routes and places?"
    if not measured:
        details.append("To measure it, set withhold_routes or withhold_areas under [split].")
        return Answer(question, "Not measured", details, "plain", "novelty")
    if (familiar := results.metrics.value(results.leader, "familiar")) is not None:
        details.append(f"Familiar ground: {familiar:.1f}%.")
    lost = [row for row in measured if row.loses]
    if lost:
        return Answer(question, f"Behind a baseline on {lost[0].label.lower()}", details, "bad", "novelty")
    if any(row.baseline == results.leader for row in measured):
        return Answer(question, "Only baselines ran", details, "plain", "novelty")
    return Answer(question, "Still ahead of the baselines", details, "good", "novelty")


def _describe_novelty(row: SliceRow) -> str:
    if row.mape is None:
        return f"{row.label}: " + (
            f"too few shingles ({row.shingles:,})." if row.shingles else "none on the test days."
        )
    baseline = f"{row.baseline_mape:.1f}% for {row.baseline}"
    return f"{row.label}: {row.mape:.1f}%, against {baseline} ({row.shingles:,} shingles)."


def _mape(row: SliceRow) -> float:
    return row.mape or 0
