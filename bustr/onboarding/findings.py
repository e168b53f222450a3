"""What a check has to say."""

from dataclasses import dataclass, field
from textwrap import fill

_WIDTH = 110


@dataclass
class Findings:
    """The facts, warnings and problems that a check has found."""

    facts: list[tuple[str, str]] = field(default_factory=list)  # each under the input that it is about
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # a run would fail, or give nothing

    def note(self, subject: str, fact: str) -> None:
        """Add a fact about an input."""
        self.facts.append((subject, fact))

    def render(self) -> str:
        """Lay out the facts, then each distinct warning and problem, for a terminal."""
        lines, last = [], ""
        for subject, fact in self.facts:
            lines.append(_format_entry("" if subject == last else subject, fact))
            last = subject
        lines += [_format_entry("WARNING", text) for text in dict.fromkeys(self.warnings)]
        lines += [_format_entry("FIX", text) for text in dict.fromkeys(self.problems)]
        return "\n".join(lines)


def blank_unprintable(text: str) -> str:
    """Replace control characters with spaces, so that text from a file cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _format_entry(label: str, text: str) -> str:
    indents = [f"  {label:<12} "] + [" " * 15] * text.count("\n")
    return "\n".join(
        fill(
            blank_unprintable(line),
            _WIDTH,
            initial_indent=indent,
            subsequent_indent=" " * 15,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for indent, line in zip(indents, text.split("\n"), strict=True)
    )
