"""`[[agency]]`: where one agency's files are, and how to read them."""

from pydantic import Field

from schemas.config.base import Location, Section


class Agency(Section):
    id: str = Field(pattern=r"^[\w][\w .-]*$")
    """Names the agency in every table."""
    gtfs: Location
    """A GTFS zip or folder, or a folder of several versions."""
    avl: Location | None = None
    """Vehicle positions: a file, or a folder of them at any depth."""
    stop_visits: Location | None = None
    """TIDES stop visits, for an agency with no positions."""
    weather: Location | None = None
    """Hourly weather."""
    traffic: Location | None = None
    """Road speeds. Without them, the fleet's own speeds stand in."""
    osm: Location | None = None
    """An OpenStreetMap extract (.pbf or .osm). Without it, segments are cut from the shapes."""
    route_types: tuple[int, ...] | None = None
    """GTFS route types to model. By default every kind of bus, coach and trolleybus."""
    columns: dict[str, str] = Field(default_factory=dict)
    """Your names for position columns that are not recognised, such as `columns.latitude = "y"`."""
