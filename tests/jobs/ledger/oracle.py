"""What the tables should hold, worked out row by row from the manual's rules without bustr's code."""

from dataclasses import dataclass, field
from datetime import timedelta

from tests.jobs.ledger.town import MONDAY, parse_csv


def week_of(ping):
    return f"2024-W{10 + (ping.event_time.date() - MONDAY).days // 7}"


@dataclass(eq=False)
class Input:
    text: bytes
    time: float
    within: "Input | None" = None  # a longer content under the same name, which starts with this one
    buried: dict = field(
        default_factory=dict
    )  # by name: how many deliveries it had when this was overwritten
    is_forgotten: bool = False
    forgotten_weeks: set = field(default_factory=set)
    dropped_weeks: set = field(default_factory=set)
    has_copy: bool = True

    @property
    def pings(self):
        return parse_csv(self.text)

    @property
    def weeks(self):
        return set(map(week_of, self.pings))

    @property
    def is_torn(self):
        return not self.text.endswith(b"\n")

    @property
    def is_live(self):
        return self.has_copy and not self.is_forgotten

    @property
    def is_all_forgotten(self):
        return self.is_forgotten or bool(self.weeks and self.weeks <= self.forgotten_weeks)

    def list_longer(self):
        return [self.within, *self.within.list_longer()] if self.within else []


class PingOracle:
    """Follows the folder of pings from run to run."""

    def __init__(self):
        self.inputs = {}  # by content
        self.deliveries = {}  # by name: the inputs that it has held, in order
        self.present = set()
        self.cut_short = set()

    def see(self, files):
        """Take in the folder, as a list of each file's name without .gz, its content and its time."""
        files = sorted((file for file in files if file[1]), key=lambda file: file[2])
        new = set()
        for _, text, time in files:
            if text not in self.inputs:
                new.add(self.inputs.setdefault(text, Input(text, time)))
        self.present = {self.inputs[text] for _, text, _ in files}
        for each in self.present:
            each.buried, each.dropped_weeks = {}, set()
            each.has_copy |= not each.is_all_forgotten
        for name, text, _ in sorted(files):
            self._deliver(name, self.inputs[text], is_new=self.inputs[text] in new)
            new.discard(self.inputs[text])

    def _deliver(self, name, now, is_new):
        earlier = self.deliveries.setdefault(name, [])
        if earlier[-1:] == [now]:
            return
        if earlier and earlier[-1] not in self.present:
            earlier[-1].buried[name] = len(earlier)
        for old in reversed(earlier) if is_new else ():
            if old.has_copy and now.text.startswith(old.text) and not old.within:
                old.within, now.forgotten_weeks = now, old.forgotten_weeks | now.forgotten_weeks
            elif old.has_copy and old.text.startswith(now.text) and not now.within:
                now.within = old
                self.cut_short.add(now)
        if not is_new and now.within:
            self.cut_short.add(now)
        beaten = [
            old for old in earlier if name in old.buried and old not in self.cut_short and not old.is_torn
        ]
        now.time = max([now.time, *(old.time + 1e-3 for old in beaten)])
        earlier.append(now)

    def drop_absent(self, week):
        for each in set(self.inputs.values()) - self.present:
            each.dropped_weeks.add(week)

    def find_file(self, name):
        """What forgetting a name forgets: its last content, and what that was before it grew."""
        last, held = self.deliveries[name][-1], {inputs[-1] for inputs in self.deliveries.values()}
        return [last, *(e for e in self.inputs.values() if last in e.list_longer() and e not in held)]

    def reclaim(self):
        for each in self.inputs.values():
            each.has_copy &= not each.is_all_forgotten

    def list_pings(self, clock_offset_s=0):
        best = {}
        for each in sorted(self.inputs.values(), key=lambda each: (not each.is_torn, each.time)):
            later = [
                other
                for name, since in each.buried.items()
                for other in self.deliveries[name][since:]
                if other not in self.cut_short and not other.is_torn and other is not each
            ]
            covers = [self._offer(other) for other in later]
            for ping in self._offer(each):
                if not any(_covers(pings, ping) for pings in covers):
                    best[ping.vehicle_id, ping.event_time] = ping
        offset = timedelta(seconds=clock_offset_s)
        return sorted(ping._replace(event_time=ping.event_time - offset) for ping in best.values())

    def _offer(self, each):
        longer = next((other for other in each.list_longer() if other.is_live), None)
        weeks = each.weeks - each.forgotten_weeks - each.dropped_weeks
        weeks &= longer.dropped_weeks if longer else weeks
        return [ping for ping in each.pings if week_of(ping) in weeks] if each.is_live else []


def _covers(pings, ping):
    times = [other.event_time for other in pings]
    return any(time.date() == ping.event_time.date() for time in times) and min(
        times
    ) <= ping.event_time <= max(times)
