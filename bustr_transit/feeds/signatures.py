"""Tell whether reading a file again could give other rows."""

from collections.abc import Iterable

from bustr_transit.feeds.files import SourceFile
from schemas.config.agency import Agency
from schemas.ids import content_id

# These do not change what is read from a file.
_BESIDE_THE_POINT = {"gtfs", "avl", "stop_visits", "weather", "traffic", "osm", "simulated"}


def signatures(files: Iterable[SourceFile], agency: Agency, timezone: str = "") -> dict[str, str]:
    """By name, a digest of each file's size and time and of the settings that it is read with."""
    settings = content_id(agency.model_dump_json(exclude=_BESIDE_THE_POINT, exclude_defaults=True), timezone)
    return {file.name: content_id(file.name, file.signature, settings) for file in files}
