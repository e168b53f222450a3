"""A home that is held against the oracle after every run, and against a fresh home at the end."""

import gzip
import io
import shutil
import tempfile
import zipfile
from collections import Counter
from itertools import count
from pathlib import Path
from pkgutil import resolve_name

import pytest

from benchmarks.small_city import digest_tables
from bustr.pipeline import STAGES
from jobs.ledger.outdated import list_stale_weeks
from jobs.ledger.shrinking import ShrinkingWeekError
from schemas.tables import all_tables
from schemas.tables.movement import TRAJECTORIES, TRAVERSALS
from schemas.tables.network import PATHS
from schemas.tables.observations import ROAD_PROFILES
from schemas.tables.timetable import FEEDS
from tests.jobs.ledger.oracle import PingOracle, week_of
from tests.jobs.ledger.town import Town

# Each home has its own record of when it did what. Segments that are no longer used stay, for older models.
NOT_COMPARED = {"ledger", "quality_checks", "segments", "patterns"}


class CheckedHome:
    stages = STAGES[:1]
    tally = None  # counts what was played

    def __init__(self):
        super().__init__()
        self.town, self.oracle, self.editions = Town(Path(tempfile.mkdtemp())), PingOracle(), count(1)
        self.settings = {"avl": "avl", "traffic": "traffic"}
        self.links, self.starts, self.forgotten_starts = [0, 1], ["20240304"], set()
        self.overwriting_starts = set()
        self.undos, self.is_sound, self.is_settled = [], True, False

    def note(self, event, then_run=False):
        self.tally[event] += 1
        self.is_settled = False
        if then_run:
            self.run()

    def settle(self):
        if not self.is_settled:
            self.run()

    def run(self, allow_shrinking=False):
        """Run the stages. A week that would lose over half of its pings must be refused first."""
        before = self.town.pings()
        self.look()
        was, will_be = (Counter(map(week_of, pings)) for pings in (before, self.expect_pings()))
        if not allow_shrinking and any(will_be[week] < was[week] / 2 for week in was):
            with pytest.raises(ShrinkingWeekError):
                self.run_stages()
            assert self.town.pings() == before
            self.tally["refused"] += 1
            allow_shrinking = True
        self.run_stages(allow_shrinking=allow_shrinking)
        self.check()

    def run_stages(self, weeks=None, **options):
        self.tally["runs"] += 1
        call_stages(self.town.run(weeks, **options), self.stages)

    def check(self):
        self.is_sound = False
        run = self.town.run()
        assert self.town.pings() == self.expect_pings()
        links = set(run.lake.read(ROAD_PROFILES)["link_id"].to_pylist())
        assert links == {f"l{n}" for n in self.links if "traffic" in self.settings}
        starts = {
            feed["feed_id"]: f"{feed['start_date']:%Y%m%d}" for feed in run.lake.read(FEEDS).to_pylist()
        }
        assert set(starts.values()) == set(self.starts) - self.forgotten_starts
        if len(self.stages) > 1:
            self.check_trajectories(run, starts)
        self.is_sound = self.is_settled = True

    def check_trajectories(self, run, starts):
        """Each whole trip is matched, to the last version to have started, on segments of its paths."""
        matched = run.lake.read(TRAJECTORIES).to_pylist()
        driven = Counter((ping.vehicle_id, ping.event_time.date()) for ping in self.expect_pings())
        found = {(row["vehicle_id"], row["service_date"]) for row in matched}
        assert {trip for trip, pings in driven.items() if pings > 20} <= found <= driven.keys()
        for row in matched:
            started = [start for start in starts.values() if start <= f"{row['service_date']:%Y%m%d}"]
            # A version that overwrote another holds only from the first day that had no pings then.
            assert starts[row["feed_id"]] in started
            assert starts[row["feed_id"]] >= max(set(started) - self.overwriting_starts)
        on_paths = {id for ids in run.lake.read(PATHS)["segment_ids"].to_pylist() for id in ids}
        assert set(run.lake.read(TRAVERSALS)["segment_id"].to_pylist()) <= on_paths

    def teardown(self):
        try:
            if self.is_sound and self.oracle.inputs:
                self.settle()
                self.compare_with_fresh_home()
                self.tally["histories"] += 1
                print(dict(self.tally), flush=True)  # a long run shows how far it has got
        finally:
            shutil.rmtree(self.town.folder)

    def compare_with_fresh_home(self):
        run, fresh = self.town.run(), self.town.run(home="fresh", force=True)
        stale = list_stale_weeks(run, run.config.agency[0])
        assert not any(stale[stage.name] for stage in self.stages)
        for name in ("ledger", "feed_handovers"):
            shutil.copytree(run.home.tables / name, fresh.home.tables / name)
        call_stages(fresh, self.stages)
        tables = [table for name, table in all_tables().items() if name not in NOT_COMPARED]
        assert digest_tables(run.lake, tables) == digest_tables(fresh.lake, tables)

    def look(self):
        paths = [(name, self.town.folder / name) for name in self.list_files()]
        self.oracle.see(
            [(n.removesuffix(".gz"), unpack(n, p.read_bytes()), p.stat().st_mtime) for n, p in paths]
        )

    def expect_pings(self):
        return self.oracle.list_pings(self.settings.get("clock_offset_s", 0))

    def list_files(self):
        return sorted(f"avl/{path.name}" for path in (self.town.folder / "avl").iterdir())


def unpack(name, content):
    if name.endswith(".zip"):
        return zipfile.ZipFile(io.BytesIO(content)).read("x.csv")
    return gzip.decompress(content) if name.endswith(".gz") else content


def call_stages(run, stages):
    for stage in stages:
        resolve_name(stage.steps[0])(run)
