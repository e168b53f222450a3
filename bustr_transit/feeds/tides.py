"""The tables of a TIDES package, which often share one folder."""

import re

_TABLES = (
    "stop_visits|vehicle_locations|trips_performed|fare_transactions|passenger_events|station_activities"
    "|devices|train_cars|vehicle_train_cars|vehicles|operators|datapackage"
)


def is_other_tides_table(name: str, wanted: str) -> bool:
    """Tell whether a file is named as one of the standard's tables, but not as the wanted one."""
    found = re.search(rf"(?:^|/)({_TABLES})[^/]*$", name.lower())
    # Agencies that have never heard of TIDES call their positions `vehicles` too.
    return bool(found and found[1] != wanted and (found[1], wanted) != ("vehicles", "vehicle_locations"))
