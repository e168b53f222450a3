"""Files that hold no observations, but describe those of the files beside them."""

from bustr_transit.feeds.batch import normalise
from bustr_transit.feeds.files import SourceFile, list_files

TRIPS_PERFORMED = "trips_performed"  # TIDES: each trip's bus, route and scheduled trip
TMC_IDENTIFICATION = "tmc_identification"  # NPMRDS: each road link's place and length


def is_companion(name: str, companion: str) -> bool:
    """Tell whether a file, or an archive's member, is named as this kind of companion."""
    return companion in normalise(name.rpartition("/")[2])


def list_companions(file: SourceFile, companion: str) -> tuple[SourceFile, ...]:
    """List a file's companions of one kind, newest first. Of two that describe one thing, the first holds.

    A copy from the ledger brings its own. Any other file has those in its folder.
    """
    found = file.companions
    if found is None:
        folder = file.location.rpartition("/")[0]
        beside = (f for f in list_files(folder, file.storage) if f.location.rpartition("/")[0] == folder)
        found = tuple(sorted(beside, key=lambda other: (other.modified_ns, other.name), reverse=True))
    return tuple(other for other in found if is_companion(other.name, companion))
