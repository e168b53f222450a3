"""Start the ledger of a home that release 0.1.0 stored, which kept no copies of its inputs.

A file that still lies there unchanged is simply taken in. For each other file, the rows that were stored from
it become an entry of the form `rows`. Nothing is changed until the ledger is saved, so this may be killed.
"""

import hashlib
import io
import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.arrow import mark_changes
from jobs.ledger.contents import Delivery
from jobs.ledger.copies import PackWriter
from jobs.ledger.entries import Entry, Tenure, strip_packing
from jobs.ledger.inputs import Ledger
from jobs.ledger.kinds import KINDS_BY_NAME, list_deliveries
from jobs.ledger.shares import Share
from jobs.ledger.stored_rows import encode_rows
from schemas.ids import content_id
from schemas.table import Table
from schemas.tables.audit import REJECTED_ROWS, SOURCE_FILES
from schemas.tables.observations import ROAD_LINKS, ROAD_PROFILES

log = logging.getLogger(__name__)

_UNSIGNED_SETTINGS = {"gtfs", "avl", "stop_visits", "weather", "traffic", "osm", "simulated"}


def read_old_index(ledger: Ledger) -> dict[str, str]:
    """Map each file that release 0.1.0 read to its signature. A home that has its ledger has none."""
    if ledger.entries:
        return {}
    ours = (pc.field("agency_id") == ledger.agency.id) & (pc.field("input") == ledger.kind)
    rows = ledger.run.lake.read(SOURCE_FILES, where=ours)
    return dict(zip(rows["source"].to_pylist(), rows["signature"].to_pylist(), strict=True))


def find_unchanged(ledger: Ledger, deliveries: Sequence[Delivery], timezone: str) -> set[str]:
    """Name the files that are as release 0.1.0 last read them, with the same settings."""
    index = read_old_index(ledger)
    dumped = ledger.agency.model_dump_json(exclude=_UNSIGNED_SETTINGS, exclude_defaults=True)
    settings = content_id(dumped, timezone)
    files = (file for delivery in deliveries for file in delivery.files)
    return {f.name for f in files if index.get(f.name) == content_id(f.name, f.signature, settings)}


def adopt_stored_rows(ledger: Ledger, timezone: str) -> None:
    """If the ledger is yet to be started, enter the stored rows of files that are gone or changed."""
    if not (index := read_old_index(ledger)):
        return
    kind, lake = KINDS_BY_NAME[ledger.kind], ledger.run.lake
    unchanged = find_unchanged(ledger, list_deliveries(ledger.agency, kind.name, lake.storage), timezone)
    log.info("  %s: keeping the stored rows of %s files", kind.setting, f"{len(index) - len(unchanged):,}")
    ours = (pc.field("agency_id") == ledger.agency.id) & ~pc.field("source").isin(
        pa.array(unchanged, pa.string())
    )
    set_aside = ours & (pc.field("stage") == "ingest") & (pc.field("input") == kind.name)
    dated_sources, link_ids = set[str](), set[str]()
    for week in sorted({*lake.weeks(kind.table), *lake.weeks(REJECTED_ROWS)}):
        kept = lake.read(kind.table, [week], where=ours)
        by_source = dict(_split_by_source(kept))
        rejected = dict(_split_by_source(lake.read(REJECTED_ROWS, [week], where=set_aside)))
        with closing(PackWriter(ledger.packs)) as writer:
            for source in sorted({*by_source, *rejected}):
                rows = {kind.table: by_source.get(source), REJECTED_ROWS: rejected.get(source)}
                _enter(ledger, source, {table: part for table, part in rows.items() if part}, writer)
        dated_sources.update(by_source)
        link_ids.update(kept["link_id"].unique().to_pylist() if kind.undated_tables else ())
    if kind.undated_tables:
        _adopt_roads(ledger, link_ids, sorted(index.keys() - unchanged - dated_sources))


def retire_stored_rows(ledger: Ledger, inputs: Sequence[Entry], shares: Sequence[Share]) -> None:
    """Note which stored rows a file has replaced in full, so that no later setting can uncover them."""
    sharing = {share.entry for share in shares}
    replaced = [e for e in inputs if e.form == "rows" and e.overwritten_as and e not in sharing]
    holders = {name: share.entry for share in shares for name in share.entry.tenures} if replaced else {}
    for entry in replaced:
        holder = holders.get(entry.overwritten_as[0])
        if holder and holder.form != "rows" and not entry.forgotten_weeks and not entry.dropped_weeks:
            entry.contained_in = holder.id


def _adopt_roads(ledger: Ledger, link_ids: set[str], undated_sources: Sequence[str]) -> None:
    """Enter stored road links and profiles, which do not say what file they came from.

    The links of adopted speeds stay for good. The others, and the profiles, are needed only if a file with no
    dated rows is gone or changed. If that is just one file, new content under its name replaces them.
    """
    lake, ours = ledger.run.lake, pc.field("agency_id") == ledger.agency.id
    links, profiles = (lake.read(table, where=ours) for table in (ROAD_LINKS, ROAD_PROFILES))
    with closing(PackWriter(ledger.packs)) as writer:
        if link_ids:
            in_use = links.filter(pc.field("link_id").isin(link_ids))
            _enter(ledger, ROAD_LINKS.name, {ROAD_LINKS: in_use}, writer)
        if undated_sources:
            name = undated_sources[0] if len(undated_sources) == 1 else ROAD_PROFILES.name
            _enter(ledger, name, {ROAD_LINKS: links, ROAD_PROFILES: profiles}, writer)


def _split_by_source(rows: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    if len(rows):
        rows = rows.sort_by("source")
        for start, end in pairwise([*np.flatnonzero(mark_changes(rows["source"])), len(rows)]):
            yield rows["source"][start].as_py(), rows[start:end]


def _enter(ledger: Ledger, source: str, rows: dict[Table, pa.Table], writer: PackWriter) -> None:
    """Add an entry that is older than any file, and whose copy is these rows."""
    content = encode_rows(rows)
    entry = Entry(hashlib.sha256(content).hexdigest()[:24], source, source, "rows", content.size)
    entry.place = writer.add(io.BytesIO(pa.compress(content, "zstd", asbytes=True)), is_compressed=True)
    entry.tenures[strip_packing(source)] = Tenure(1)
    ledger.entries[entry.id] = entry
