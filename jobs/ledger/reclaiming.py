"""Give back the disk that the ledger's copies no longer need."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing

from jobs.ledger.copies import PackWriter
from jobs.ledger.entries import Entry, Place
from jobs.ledger.inputs import Ledger
from schemas.config.agency import Agency
from schemas.run import Run
from schemas.tables.ledger import LEDGER


def reclaim_copies(run: Run, dry_run: bool) -> Iterator[str]:
    """Remove the copies of what was forgotten over `retention.history_days` ago, and yield what was done.

    The entries stay, so that a forgotten file is still known if it turns up again.
    """
    cutoff_ns = time.time_ns() - run.config.retention.history_days * 86_400e9
    labels = ["agency_id", "input"]
    for row in run.lake.read(LEDGER, columns=labels).group_by(labels).aggregate([]).to_pylist():
        ledger = Ledger(run, Agency(id=row["agency_id"]), row["input"])
        for entry in ledger.entries.values():
            if entry.is_all_forgotten and entry.forgotten_ns <= cutoff_ns:
                entry.place = None
        if freed := _repack(ledger, dry_run):
            yield f"ledger: {freed / 1e6:,.1f} MB of {row['agency_id']}'s copies of {row['input']} removed"


def _repack(ledger: Ledger, dry_run: bool) -> int:
    """Move the copies in use out of each pack that also has others, and return the bytes that this frees."""
    users: dict[str, dict[Place, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    for entry in ledger.entries.values():
        if entry.place:
            users[entry.place.pack][entry.place].append(entry)
    spare = {
        pack: size - sum(place.size for place in users[pack]) for pack, size in ledger.packs.measure().items()
    }
    if not dry_run:
        for pack in (pack for pack, size in spare.items() if size > 0):
            with closing(PackWriter(ledger.packs)) as writer:
                for entries in users[pack].values():
                    moved = writer.move(entries[0])
                    for entry in entries:
                        entry.place = moved
        ledger.write()
    return sum(size for size in spare.values() if size > 0)
