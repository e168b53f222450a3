import numpy as np
import pyarrow as pa

from bustr_transit import arrow


def test_timestamps_keep_microseconds_and_unknown_times():
    epoch_s = np.array([1_709_726_400.000001, np.nan])
    instants = arrow.to_timestamps(epoch_s)
    assert instants.cast(pa.int64()).to_pylist() == [1_709_726_400_000_001, None]
    np.testing.assert_array_equal(arrow.to_epoch_s(instants), epoch_s)


def test_a_value_is_found_at_its_first_row_or_not_at_all():
    assert arrow.index_in(pa.array(["b", "z"]), pa.array(["a", "b", "b"])).tolist() == [1, -1]


def test_changes_are_marked_across_chunks_and_null_is_empty():
    text = pa.chunked_array([["a", "a"], ["a", None, ""]])
    assert arrow.mark_changes(text).tolist() == [True, False, False, True, False]


def test_groups_may_be_empty_and_rows_may_have_none():
    assert arrow.group_bounds(np.array([-1, 0, 0, 2]), 3).tolist() == [1, 3, 3, 4]


def test_lists_come_apart_and_together_across_chunks_and_slices():
    lists = pa.chunked_array([[[6], [7, 8]], [[], [9]]])[1:]
    assert arrow.flatten_lists(lists).tolist() == [7, 8, 9]
    assert arrow.list_lengths(lists).tolist() == [2, 0, 1]
    assert arrow.list_rows(lists).tolist() == arrow.Lists.of(lists).owners.tolist() == [0, 0, 2]
    assert arrow.to_lists(*arrow.Lists.of(lists)).to_pylist() == [[7, 8], [], [9]]
