"""The inputs that hold observations, by their key in `[[agency]]`."""

from jobs.ledger.kinds import INPUT_KINDS

INPUTS = {kind.setting: kind for kind in INPUT_KINDS}
OF_BUSES = ("avl", "stop_visits")  # a run needs one of these, and matches the first that it has
ROW_NAMES = {"avl": "ping", "stop_visits": "visit", "weather": "reading", "traffic": "speed"}
