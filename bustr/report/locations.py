"""Where a home's pages are, for the pages that link to them and the servers that offer them."""

import re
from collections.abc import Iterable
from pathlib import Path

from schemas.run import Home


def locate_service_page(home: Home, agency_id: str, week: str) -> Path:
    """Give the path of the page on how an agency's buses ran in a week."""
    return home.reports / f"service-{agency_id}-{week}.html"


def list_service_pages(home: Home) -> dict[str, dict[str, str]]:
    """List the file names of the service pages that exist, by week, newest first, and then by agency."""
    pages: dict[str, dict[str, str]] = {}
    for path in sorted(home.reports.glob("service-*.html")):
        if found := re.fullmatch(r"service-(.+)-(\d{4}-W\d\d)\.html", path.name):
            pages.setdefault(found[2], {})[found[1]] = path.name
    return dict(sorted(pages.items(), reverse=True))


def find_page(path: Path, folders: Iterable[Path]) -> Path | None:
    """Resolve a path that a browser asked for, if it is a file in one of the folders. No link leads out."""
    try:
        page = path.resolve()
        is_inside = any(page.is_relative_to(folder.resolve()) for folder in folders)
        return page if is_inside and page.is_file() else None
    except (OSError, ValueError, RuntimeError):  # too long, a null byte, or a loop of links
        return None
