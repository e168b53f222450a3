"""How `init` and `check` word and lay out what they print."""

from collections.abc import Iterable
from textwrap import fill

_WIDTH = 110
_INDENT = " " * 15


def format_count(count: int, thing: str) -> str:
    """Write a count with its noun, as in `1 file` or `1,200 files`."""
    return f"{count:,} {thing}" + "s" * (count != 1)


def blank_unprintable(text: str) -> str:
    """Replace control characters with spaces, so that a file's text cannot steer a terminal or end a line."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def format_entries(entries: Iterable[tuple[str, str]]) -> str:
    """Lay out labelled texts for a terminal. A label in lower case is not repeated on the next entry."""
    lines, last = [], ""
    for label, text in entries:
        indent = _INDENT if label == last and label.islower() else f"  {label:<12} "
        for line in text.split("\n"):
            lines.append(_wrap(line, indent))
            indent = _INDENT
        last = label
    return "\n".join(lines)


def _wrap(line: str, indent: str) -> str:
    return fill(
        blank_unprintable(line),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=_INDENT,
        break_long_words=False,
        break_on_hyphens=False,
    )
