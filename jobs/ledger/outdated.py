"""What the next run would have to do, found out without Spark and without reading any input."""

from jobs.ledger.builds import UNDATED, Fingerprints, list_differing_weeks, read_fingerprints
from jobs.ledger.fingerprints import fingerprint_shingles, fingerprint_trajectories
from jobs.ledger.inputs import Ledger
from jobs.ledger.kinds import GTFS, INPUT_KINDS, InputKind, list_deliveries
from jobs.ledger.networks import fingerprint_networks
from jobs.ledger.readings import LedgerReadings, read_timezone
from jobs.ledger.upgrade import find_unchanged, read_old_index
from schemas.config.agency import Agency
from schemas.run import Run
from schemas.tables.movement import TRAJECTORIES
from schemas.tables.shingles import SHINGLES
from schemas.weeks import week_of


def list_stale_weeks(run: Run, agency: Agency) -> dict[str, list[str]]:
    """List, for each Spark stage, the weeks that disagree with the ledger, the config or the stage before.

    A week that waits for one stage waits for the later ones too. Files not yet taken in do not count.
    """
    if not (timezone := read_timezone(run.lake, agency.id)):
        return {"ingest": [], "match": [], "features": []}
    by_kind = {kind: _list_stale_ingest(run, agency, kind, timezone) for kind in INPUT_KINDS}
    wanted = fingerprint_trajectories(run, agency, fingerprint_networks(run, agency))
    matched = read_fingerprints(run.lake, agency.id, TRAJECTORIES)
    match = list_differing_weeks(matched, wanted).union(
        *(by_kind[k] for k in INPUT_KINDS if k.describes_buses)
    )
    ingest = set[str]().union(*by_kind.values())
    cut = read_fingerprints(run.lake, agency.id, SHINGLES)
    features = list_differing_weeks(cut, fingerprint_shingles(run, agency)) | match
    features |= ingest & set(map(week_of, matched))
    return {"ingest": sorted(ingest), "match": sorted(match), "features": sorted(features)}


def list_unread_files(run: Run, agency: Agency, kind: str | None = None) -> list[str]:
    """Name the files, of one kind or of all, whose size or time is not what `ingest` last saw.

    Raises `InputError` if a location is missing.
    """
    unread = []
    for name in [kind] if kind else [GTFS, *(each.name for each in INPUT_KINDS)]:
        ledger, deliveries = Ledger(run, agency, name), list_deliveries(agency, name, run.config.storage)
        if read_old_index(ledger):
            unchanged = find_unchanged(
                ledger, deliveries, "" if name == GTFS else read_timezone(run.lake, agency.id)
            )
            unread += [d.name for d in deliveries if any(file.name not in unchanged for file in d.files)]
        else:
            unread += [delivery.name for delivery in ledger.list_unread(deliveries)]
    return unread


def _list_stale_ingest(run: Run, agency: Agency, kind: InputKind, timezone: str) -> set[str]:
    ledger = Ledger(run, agency, kind.name)
    if not ledger.entries:  # there is no such input, or release 0.1.0 read it
        return set()
    readings = LedgerReadings(ledger, timezone)
    shares = readings.share_out()
    stale = list_differing_weeks(
        read_fingerprints(run.lake, agency.id, kind.table), readings.fingerprint_days(shares)
    )
    if kind.undated_tables:
        wanted: Fingerprints = {
            UNDATED: readings.fingerprint_undated([s for s in shares if s.has_undated_rows])[-1]
        }
        if read_fingerprints(run.lake, agency.id, kind.undated_tables[0]) != wanted:
            stale |= set(map(week_of, read_fingerprints(run.lake, agency.id, SHINGLES)))
    return stale
