"""`[network]`: how streets are cut into segments."""

from pydantic import Field

from schemas.config.base import Section


class NetworkRules(Section):
    """The `[network]` section."""

    segment_length_m: float = Field(default=100.0, ge=50, le=200)
    """Streets are cut into segments no longer than this."""
    share_within_m: float = Field(default=20.0, gt=0, le=50)
    """Paths that are this close and head the same way share their segments. Keep it wider than a road and
    narrower than a block."""
    stop_within_m: float = Field(default=100.0, gt=0)
    """A stop counts as on a shape if it is this near. A shape that misses over a quarter of its stops is not
    used."""
    road_within_m: float = Field(default=40.0, gt=0, le=200)
    """With `osm`, a shape is matched only to roads this near it."""
