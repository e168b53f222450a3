"""Tell whether reading a file again could give other rows."""

from collections.abc import Iterable

from bustr_transit.feeds.files import SourceFile
from schemas.config.agency import Agency
from schemas.ids import content_id

# These do not change what is read from a file.
_IGNORED_SETTINGS = {"gtfs", "avl", "stop_visits", "weather", "traffic", "osm", "simulated"}


def compute_signatures(files: Iterable[SourceFile], agency: Agency, timezone: str = "") -> dict[str, str]:
    """Map each file's name to a digest of its size, its time and the settings that it is read with."""
    settings = content_id(agency.model_dump_json(exclude=_IGNORED_SETTINGS, exclude_defaults=True), timezone)
    return {file.name: content_id(file.name, file.signature, settings) for file in files}
