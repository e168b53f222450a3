"""When buses were at stops, for agencies that publish that in place of pings.

`reader` opens the files. A table goes through `columns`, which finds what is where, and `rows`; an archive of
GTFS-Realtime goes through `trip_updates`. Several rows may then describe one visit, which `merging` settles.
"""

from bustr_transit.feeds.visits.reader import read_stop_visits

__all__ = ["read_stop_visits"]
