"""Generated situations of every kind, at every ping rate and with any ids."""

import itertools

import pytest

from tests.bustr_transit.matching.situations import timing_kinds, trip_kinds

KINDS = timing_kinds.KINDS + trip_kinds.KINDS
# By chance, old positions may outnumber the sound ones around them at any ping rate.
DECIDABLE = [kind for kind in KINDS if kind.name != "a_quarter_of_pings_old"]


@pytest.mark.slow
def test_nineteen_situations_in_twenty_are_right():
    is_right = [not faults for kind in KINDS for faults in kind.judge_all([100, 101, 102]).values()]
    assert sum(is_right) >= 0.95 * len(is_right)


@pytest.mark.parametrize("kind", DECIDABLE, ids=lambda kind: kind.name)
def test_no_kind_fails_often_with_a_ping_every_half_minute_or_less(kind):
    judged = {key: kind.judge(*key, seed=0) for key in itertools.product((5, 15, 30), kind.ids)}
    wrong = {key: faults for key, faults in judged.items() if faults}
    assert len(wrong) <= len(judged) / 5, wrong
