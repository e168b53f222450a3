"""Where the service pages are, for the pages that link to them."""

import re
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
