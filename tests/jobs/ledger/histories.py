"""A state machine that plays histories of files, settings, forgetting and crashes on one home.

After every run the home is held against an oracle, and at the end against a fresh home with the same ledger.
A long run: `python -m tests.jobs.ledger.histories --histories 200 [--until features] [--spark] [--seed N]`.
"""

import argparse
import gzip
import hashlib
import logging
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import hypothesis
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from bustr.operations import forget as operation
from bustr.operations.maintenance import maintain_home
from bustr.pipeline import STAGES
from jobs.ledger.outdated import list_stale_weeks
from jobs.ledger.selection import Selection
from schemas.tables.timetable import FEEDS
from schemas.weeks import WeekRange
from tests.jobs.ledger.checked_home import CheckedHome, call_stages, unpack
from tests.jobs.ledger.in_process import Crash, crash_at, leave_out_spark, save_time
from tests.jobs.ledger.oracle import week_of
from tests.jobs.ledger.town import MONDAY, W10, W11, drive, timetable, to_csv, typical_speeds, zipped

DAYS = st.lists(st.sampled_from([1, 2, 6, 7, 9]), min_size=1, max_size=2, unique=True).map(sorted)
HOURS = st.sampled_from([(8, 9), (8,), (9, 10), (8, 10), (8, 9, 10)])
NAMES = st.sampled_from(["export.csv", "a.csv"])
WEEKS = st.sampled_from([W10, W11])
PICK = st.integers(0, 5)  # which of the things that there are
STARTS = ["20240306", "20240101", "20240311", "20240313"]  # of further GTFS versions


class Histories(CheckedHome, RuleBasedStateMachine):
    """The events. `CheckedHome` runs the stages, and checks what they leave."""

    @initialize(days=DAYS, hours=HOURS)
    def begin(self, days, hours):
        self.town.configure(**self.settings)
        self.town.write("traffic/typical.csv", typical_speeds(self.links))
        self.town.write("avl/export.csv", drive(days, hours))
        self.run()

    # Files of pings. Writing to a name that is taken reuses or corrects it.

    @rule(name=NAMES, days=DAYS, hours=HOURS, then_run=st.booleans())
    def write(self, name, days, hours, then_run):
        (self.town.folder / f"avl/{name}.gz").unlink(missing_ok=True)
        self.town.write(f"avl/{name}", drive(days, hours, next(self.editions)))
        self.note("add or reuse a name", then_run)

    @precondition(lambda self: self.list_whole_files())
    @rule(pick=PICK, hours=HOURS, is_beside=st.booleans(), then_run=st.booleans())
    def correct(self, pick, hours, is_beside, then_run):
        name, edition = choose(self.list_whole_files(), pick), next(self.editions)
        days = sorted({(ping.event_time.date() - MONDAY).days for ping in self.find_input(name).pings})
        self.town.write(f"avl/fix{edition}.csv" if is_beside else name, drive(days, hours, edition))
        self.note("correct", then_run)

    @precondition(lambda self: self.list_whole_files())
    @rule(pick=PICK, day=st.sampled_from([3, 10]), then_run=st.booleans())
    def grow(self, pick, day, then_run):
        name = choose(self.list_whole_files(), pick)
        more = to_csv(drive([day], [10], next(self.editions))).partition("\n")[2]
        if more[:20].encode() not in self.town.read(name):
            self.town.write(name, self.town.read(name) + more.encode())
        self.note("grow", then_run)

    @precondition(lambda self: self.list_whole_files())
    @rule(pick=PICK, how=st.sampled_from(["at a line", "in a row", "to nothing"]))
    def cut_short(self, pick, how):
        name = choose(self.list_whole_files(), pick)
        lines = self.town.read(name).splitlines(keepends=True)
        kept = b"".join(lines[:14]) + (lines[14][:12] if how == "in a row" else b"")
        self.town.write(name, b"" if how == "to nothing" else kept)
        self.note("cut short", then_run=True)

    @precondition(lambda self: self.list_files())
    @rule(pick=PICK, how=st.sampled_from(["rename", "copy", "touch", "gzip", "zip"]), then_run=st.booleans())
    def disguise(self, pick, how, then_run):
        name, other = choose(self.list_files(), pick), f"avl/other{next(self.editions)}"
        content = unpack(name, self.town.read(name))
        if how == "touch":
            self.town.touch(name)
        elif how == "gzip" and name.endswith(".csv"):
            self.town.write(f"{name}.gz", gzip.compress(content))
            (self.town.folder / name).unlink()
        elif how == "rename":
            self.town.move(name, other + "".join(Path(name).suffixes))
        else:
            self.town.write(
                *((f"{other}.zip", zipped({"x.csv": content})) if how == "zip" else (f"{other}.csv", content))
            )
        self.note("pack" if "zip" in how else how, then_run)

    @precondition(lambda self: self.list_files())
    @rule(pick=PICK, then_run=st.booleans())
    def archive(self, pick, then_run):
        self.town.archive(choose(self.list_files(), pick))
        self.note("archive", then_run)

    @precondition(lambda self: self.list_restorable())
    @rule(pick=PICK, name=NAMES)
    def restore(self, pick, name):
        (self.town.folder / f"avl/{name}.gz").unlink(missing_ok=True)
        self.town.write(f"avl/{name}", choose(self.list_restorable(), pick))
        self.note("restore", then_run=True)

    # Timetables, road speeds and settings

    @precondition(lambda self: len(self.starts) <= len(STARTS))
    @rule(pick=PICK, is_overwriting=st.booleans())
    def add_timetable(self, pick, is_overwriting):
        start = choose([start for start in STARTS if start not in self.starts], pick)
        name = "current" if is_overwriting and start > max(self.starts) else start
        if (self.town.folder / f"gtfs/{name}.zip").exists():
            self.overwriting_starts.add(start)
        self.town.write(f"gtfs/{name}.zip", zipped(timetable(start, late_min=len(self.starts))))
        self.town.touch("gtfs/first/stops.txt")
        event = "new GTFS" if start > max(self.starts) else "earlier GTFS"
        self.starts.append(start)
        self.note(event, then_run=True)

    @rule(
        change=st.sampled_from(["clock_offset_s", "traffic", "links"]),
        links=st.sets(st.integers(0, 2), min_size=1),
    )
    def change_config(self, change, links):
        if change == "links":
            self.links = sorted(links)
            self.town.write("traffic/typical.csv", typical_speeds(self.links))
        elif self.settings.pop(change, None) is None:
            self.settings[change] = {"clock_offset_s": 60, "traffic": "traffic"}[change]
        self.town.configure(**self.settings)
        self.note("config change", then_run=True)

    # Commands

    @rule(week=WEEKS, how=st.sampled_from(["one week", "forced week", "look-back"]))
    def run_some_weeks(self, week, how):
        self.note(how)
        before = self.town.pings()
        self.look()
        if how == "forced week":
            self.oracle.drop_absent(week)
        self.run_stages(week, force=how != "one week", keep_rows=how == "look-back", allow_shrinking=True)
        run, expected = self.town.run(), self.expect_pings()
        assert self.town.pings() == sorted(
            [p for p in before if week_of(p) != week] + [p for p in expected if week_of(p) == week]
        )
        waiting = {week_of(ping) for ping in set(expected) ^ set(self.town.pings())}
        assert waiting <= set(list_stale_weeks(run, run.config.agency[0])["ingest"])
        self.run(allow_shrinking=True)

    @rule(commits=st.integers(1, 12))
    def crash(self, commits):
        self.town.write(f"avl/{next(self.editions)}.csv", drive([8], edition=next(self.editions)))
        with crash_at(commits + 8 * (len(self.stages) - 1) * (commits % 2)), suppress(Crash):
            self.run_stages(allow_shrinking=True)
        self.note("crash")
        self.run(allow_shrinking=True)

    @rule(what=st.sampled_from(["file", "file", "weeks", "input", "gtfs", "agency"]), pick=PICK, week=WEEKS)
    def forget(self, what, pick, week):
        self.settle()
        if what == "weeks":
            self.forget_weeks(week)
        elif what == "gtfs":
            self.forget_timetable(pick)
        else:
            name = choose(sorted(self.oracle.deliveries), pick)
            named = self.oracle.find_file(name) if what == "file" else self.oracle.inputs.values()
            self.forget_inputs(
                {"file": Selection(name), "input": Selection(kind="pings"), "agency": Selection()}[what],
                named,
            )
        self.note(f"forget {what}")
        self.check()

    @precondition(lambda self: self.undos)
    @rule()
    def undo(self):
        self.settle()
        selection, undo_in_oracle = self.undos.pop()
        undo_in_oracle()
        self.call_forget(selection, undo=True)
        self.note("undo")
        self.check()

    @precondition(lambda self: self.undos or len(self.oracle.inputs) > 2)
    @rule()
    def maintain(self):
        self.settle()
        run = self.town.run()
        retention = run.config.retention.model_copy(update={"history_days": 0})
        maintain_home(replace(run, config=run.config.model_copy(update={"retention": retention})))
        self.oracle.reclaim()
        self.note("maintain")

    def forget_inputs(self, selection, named):
        changed = [each for each in named if not each.is_forgotten]
        if selection.is_whole_agency:  # which has no tables to check until it is back
            self.call_forget(selection)
            assert not self.town.pings()
            self.call_forget(selection, undo=True)
            return

        def mark(is_forgotten):
            for each in changed:
                each.is_forgotten = is_forgotten

        mark(True)
        self.call_forget(selection)
        if changed:
            undoing = replace(selection, file=self.find_id(changed[0])) if selection.file else selection
            self.undos.append((undoing, lambda: mark(False)))

    def forget_weeks(self, week):
        def undo():
            for each in self.oracle.inputs.values():
                each.forgotten_weeks.discard(week)

        for each in self.oracle.inputs.values():
            each.forgotten_weeks |= set() if each.is_forgotten else {week} & each.weeks
        self.call_forget(selection := Selection(weeks=WeekRange.parse(week)))
        self.undos.append((selection, undo))

    def forget_timetable(self, pick):
        if starts := [start for start in self.starts[1:] if start not in self.forgotten_starts]:
            start, feeds = choose(starts, pick), self.town.run().lake.read(FEEDS).to_pylist()
            (feed_id,) = [feed["feed_id"] for feed in feeds if f"{feed['start_date']:%Y%m%d}" == start]
            self.forgotten_starts.add(start)
            self.call_forget(selection := Selection(version=feed_id))
            self.undos.append((selection, lambda: self.forgotten_starts.remove(start)))

    def call_forget(self, selection, undo=False):
        def rebuild(run, stages):
            call_stages(run, self.stages)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(operation, "run_stages", rebuild)
            operation.forget(self.town.run(), "town", selection, undo, approve=list)
        self.look()

    # What there is to choose from

    def list_whole_files(self):
        """The plain files that hold what the last run saw in them, if that was whole."""
        last = {name: inputs[-1] for name, inputs in self.oracle.deliveries.items()}
        plain = (name for name in self.list_files() if name.endswith(".csv") and name in last)
        return [
            n
            for n in plain
            if last[n].text == self.town.read(n) and last[n].has_copy and len(last[n].pings) > 20
        ]

    def list_restorable(self):
        return [
            text
            for text, each in self.oracle.inputs.items()
            if each not in self.oracle.present and not each.within
        ]

    def find_input(self, name):
        return self.oracle.inputs[self.town.read(name)]

    def find_id(self, each):
        return hashlib.sha256(each.text).hexdigest()[:12]


def choose(things, pick):
    return things[pick % len(things)]


def play(histories, steps, until="ingest", seed=0):
    """Play seeded histories through the stages up to `until`, and count their events."""
    stages = STAGES[: [stage.name for stage in STAGES].index(until) + 1]
    machine = hypothesis.seed(seed)(type("Played", (Histories,), {"stages": stages, "tally": Counter()}))
    settings = hypothesis.settings(
        max_examples=histories,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        phases=[hypothesis.Phase.generate],  # a history is short, and shrinking it would take minutes
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    run_state_machine_as_test(machine, settings=settings)
    return machine.tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=200)
    parser.add_argument("--steps", type=int, default=6)
    parser.add_argument("--until", choices=["ingest", "match", "features"], default="ingest")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--spark", action="store_true", help="use Spark and the suites, at 50 times the cost")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with pytest.MonkeyPatch.context() as patch:
        if not options.spark:
            leave_out_spark(patch)
            save_time(patch)
        print(dict(play(options.histories, options.steps, options.until, options.seed).most_common()))


if __name__ == "__main__":
    main()
