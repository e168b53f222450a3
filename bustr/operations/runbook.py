"""The runbook, which ships in the package: where it is, and its page beside the status page."""

import re
from pathlib import Path

from markdown_it import MarkdownIt
from markupsafe import Markup

RUNBOOK_PAGE = "runbook.html"

_SOURCE = Path(__file__).with_name("runbook.md")  # in the repository, a link to docs/runbook.md


def locate_entry(code: str) -> str:
    """Give the file and heading of the runbook's entry for a failure's code."""
    return f"{_SOURCE.resolve()}#{code}"


def render_runbook() -> Markup:
    """Render the runbook as HTML, with an anchor for each heading. Other pages of the docs are only named."""
    text = re.sub(r"\[([^]]+)\]\(([\w-]+\.md)[^)]*\)", r"\1 (`docs/\2`)", _SOURCE.read_text(encoding="utf-8"))
    html = MarkdownIt("commonmark", {"html": False}).enable("table").render(text)
    return Markup(
        re.sub(
            r"<(h[23])>([\w -]+)<",
            lambda found: f'<{found[1]} id="{found[2].lower().replace(" ", "-")}">{found[2]}<',
            html,
        )
    )
