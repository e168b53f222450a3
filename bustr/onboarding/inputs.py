"""The inputs that hold observations, by their key in `[[agency]]`."""

from jobs.ledger.kinds import INPUT_KINDS

INPUTS = {kind.setting: kind for kind in INPUT_KINDS}
OF_BUSES = ("avl", "stop_visits")  # a run needs one of these, and matches the first that it has
ROW_NAMES = {"avl": "ping", "stop_visits": "visit", "weather": "reading", "traffic": "speed"}
# Stop times of which this many equal the timetable are planned ones. Even a punctual fleet, timed to the
# minute, is exactly on time at fewer of its stops.
PLANNED_SHARE = 0.8
