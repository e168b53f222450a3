import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bustr_jax.training.batches import ArrayDataset, ShardedDataset, ShuffledBatches, StreamedBatches

lengths = st.lists(st.integers(1, 300), min_size=1, max_size=80)


def numbered(counts):
    """Each item holds its row's number and its place in that row."""
    items = np.array([(row, at) for row, count in enumerate(counts) for at in range(count)])
    return ArrayDataset({"number": np.arange(len(counts))}, {"item": items}, np.array(counts))


@given(lengths, st.integers(1, 40))
def test_an_epoch_holds_every_row_with_all_of_its_items(counts, size):
    stack = ShuffledBatches(numbered(counts), size, seed=1)(0, -(-len(counts) // size))
    assert set(stack.rows["number"].ravel()) == set(range(len(counts)))
    for numbers, items, owner in zip(stack.rows["number"], stack.items["item"], stack.owner, strict=True):
        for place, row in enumerate(numbers):
            assert items[owner == place].tolist() == [[row, at] for at in range(counts[row])]


def test_a_batch_depends_on_its_step_and_not_on_what_came_before():
    dataset = numbered([3] * 100)
    whole = ShuffledBatches(dataset, 10, seed=1)(0, 30).rows["number"]
    np.testing.assert_array_equal(ShuffledBatches(dataset, 10, seed=1)(17, 13).rows["number"], whole[17:])
    assert (whole[:10] != whole[10:20]).any()


def test_little_of_a_batch_is_filler():
    counts = np.random.default_rng(0).integers(10, 99, 2000).tolist()
    assert np.mean(ShuffledBatches(numbered(counts), 200, seed=0)(0, 10).owner == 200) < 0.02


@given(st.lists(st.sampled_from([1, 40, 9000]), min_size=1, max_size=6))
def test_prediction_sees_each_row_once_and_in_order_however_long(counts):
    dataset = numbered(counts)
    found = [
        (batch.rows["number"][batch.owner[:items]], batch.items["item"][:items])
        for batch, _, items in dataset.batch_in_order()
    ]
    owners, items = map(np.concatenate, zip(*found, strict=True))
    np.testing.assert_array_equal(items, dataset.items["item"])
    np.testing.assert_array_equal(owners, items[:, 0])


def test_streaming_reads_each_shard_once_an_epoch_and_resumes_anywhere():
    asked = []

    def read(shard):
        asked.append(shard)
        return ArrayDataset({"number": np.arange(40) + 40 * shard})

    dataset = ShardedDataset(read, shards=3, rows=120)
    streamed = StreamedBatches(dataset, batch_size=10, seed=1)
    stacks = [streamed(step, 2).rows["number"] for step in range(0, 24, 2)]
    assert asked == [0, 1, 2, 0, 1, 2]
    assert sorted(np.ravel(stacks[:6])) == list(range(120))
    np.testing.assert_array_equal(StreamedBatches(dataset, 10, seed=1)(18, 2).rows["number"], stacks[9])
