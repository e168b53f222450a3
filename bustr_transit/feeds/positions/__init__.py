"""Vehicle positions in any format, as `pings`."""

from bustr_transit.feeds.positions.reader import read_positions

__all__ = ["read_positions"]
