"""What a check has to say, for a terminal or as JSON."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from bustr.onboarding.wording import format_entries


@dataclass
class Findings:
    """The facts, warnings and problems that a check has found."""

    facts: list[tuple[str, str]] = field(default_factory=list)  # each under the input that it is about
    figures: dict[str, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))  # the same, as data
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # a run would fail, or give nothing

    def note(self, subject: str, *facts: str, **figures: Any) -> None:
        """Add facts about an input, with the figures that they quote."""
        self.facts += [(subject, fact) for fact in facts]
        self.figures[subject] |= figures

    def flag(self, text: str, is_problem: bool = False) -> None:
        """Add a warning or a problem, unless it is there already."""
        if text not in (messages := self.problems if is_problem else self.warnings):
            messages.append(text)

    def render(self) -> str:
        """Lay out the facts, then the warnings and the problems, for a terminal."""
        subjects = list(self.figures)
        facts = sorted(self.facts, key=lambda fact: subjects.index(fact[0]))
        warnings = [("WARNING", text) for text in self.warnings]
        return format_entries([*facts, *warnings, *(("FIX", text) for text in self.problems)])

    def as_json(self) -> dict[str, Any]:
        """Return the figures by subject, with the warnings and the problems."""
        return {**self.figures, "warnings": self.warnings, "problems": self.problems}
