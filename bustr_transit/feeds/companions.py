"""Files that hold no observations, but describe those of the files beside them."""

from datetime import date

from bustr_transit.feeds.batch import normalise
from bustr_transit.feeds.files import SourceFile, list_folder
from bustr_transit.feeds.tabular import read_table
from bustr_transit.feeds.times import read_dates
from schemas.config.agency import Agency

TRIPS_PERFORMED = "trips_performed"  # TIDES: each trip's bus, route and scheduled trip
TMC_IDENTIFICATION = "tmc_identification"  # NPMRDS: each road link's place and length

_DATE_COLUMNS = ("service_date", "operating_date", "operating_day", "date")


def is_companion(name: str, companion: str) -> bool:
    """Tell whether a file, or an archive's member, is named as this kind of companion."""
    return companion in normalise(name.rpartition("/")[2])


def list_companions(file: SourceFile, companion: str) -> tuple[SourceFile, ...]:
    """List a file's companions of one kind, newest first. Of two that describe one thing, the first holds.

    A copy from the ledger brings its own. Any other file has those in its folder.
    """
    found = file.companions
    if found is None:
        beside = list_folder(file.location.rpartition("/")[0], file.storage)
        found = tuple(sorted(beside, key=lambda other: (other.modified_ns, other.name), reverse=True))
    return tuple(other for other in found if is_companion(other.name, companion))


def list_described_days(trips_performed: SourceFile, agency: Agency) -> list[date]:
    """List the service dates of the trips in a `trips_performed` table."""
    days = set()
    for batch in read_table(trips_performed, agency):
        column = batch.find_columns({"service_date": _DATE_COLUMNS}, ["service_date"])["service_date"]
        days.update(read_dates(batch, column).drop_null().unique().to_pylist())
    return sorted(days)
