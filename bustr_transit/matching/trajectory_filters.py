"""Which runs are a bus in service, and why each other ping is left out."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.matching.path_index import NONE, PathIndex
from bustr_transit.matching.reported_ids import Claims
from bustr_transit.matching.runs import Runs
from schemas.config.matching import Matching

KEPT, _OFF_ROUTE, _PARKED, _TOO_SHORT, _FALSE_START, _OUT_OF_SERVICE = range(6)
_REASONS = pa.array([None, "off_route", "parked", "too_short", "false_start", "out_of_service"])

# A drive round the block to a layover bay is no longer than this, nor than this share of the pattern.
_FALSE_START_M, _FALSE_START_SHARE = 1500.0, 0.25
# A run over this much of its pattern is in service, whatever trip id was left on.
_WHOLE_SHARE = 0.8


def judge_runs(
    runs: Runs, trips: np.ndarray, claims: Claims, atlas: PathIndex, rules: Matching
) -> np.ndarray:
    """KEPT or a reason for each run. `trips` are those that they report on their own patterns."""
    firsts, lasts, ends = runs.starts[:-1], runs.starts[1:] - 1, atlas.ends[runs.paths]
    start_m, length_m = runs.along_m[firsts], ends["last_stop_m"] - ends["first_stop_m"]
    advance_m = runs.along_m[lasts] - start_m
    has_moved = (advance_m > 0) & (advance_m >= np.minimum(rules.min_run_m, length_m / 2))
    # A bus that has just begun the trip that it reports needs no more proof.
    is_starting = runs.is_open & (trips != NONE) & (start_m < ends["first_stop_m"] + rules.terminal_m)
    verdicts = np.select([runs.is_parked, has_moved | is_starting], [_PARKED, KEPT], _TOO_SHORT)

    kept = np.flatnonzero(verdicts == KEPT)
    run, then = kept[:-1], kept[1:]
    spells = claims.spell[claims.blocks[runs.pings[firsts]]]
    follows = spells[run] == spells[then]
    follows &= runs.time_s[firsts[then]] - runs.time_s[lasts[run]] <= rules.max_wait_s
    run, then = run[follows], then[follows]

    starts_again = (runs.paths[run] == runs.paths[then]) & (start_m[then] <= start_m[run] + rules.terminal_m)
    is_brief = advance_m <= np.minimum(_FALSE_START_M, _FALSE_START_SHARE * length_m)
    verdicts[run[starts_again & is_brief[run]]] = _FALSE_START

    # On the way to or from the garage, a bus shows the trip that it will run or has run.
    shown = claims.trip[claims.blocks[runs.pings[(firsts + lasts) // 2]]]
    is_stray = (trips == NONE) & (shown != NONE) & (advance_m < _WHOLE_SHARE * length_m) & ~runs.is_open
    for stray, neighbour in ((run, then), (then, run)):
        verdicts[stray[is_stray[stray] & (shown[stray] == trips[neighbour])]] = _OUT_OF_SERVICE
    return verdicts


def rejected_pings(runs: Runs, verdicts: np.ndarray, claims: Claims) -> tuple[np.ndarray, pa.Array]:
    """The pings that are in no run that was kept, and the reason for each."""
    outcomes = np.full(len(claims.blocks), _OFF_ROUTE, np.int8)
    outcomes[runs.pings] = np.repeat(verdicts.astype(np.int8), np.diff(runs.starts))
    rows = np.flatnonzero(outcomes)
    return rows, pc.coalesce(claims.refusal.take(claims.blocks[rows]), _REASONS.take(outcomes[rows]))
