import numpy as np
import optax
import pytest

from bustr_jax.training import loop
from bustr_jax.training.loop import DivergedError, train
from schemas.errors import SetupError
from tests.bustr_jax.training.slope import SLOPE, Slope, distance, make_spec


def scripted(scores, seen):
    """A score that follows a script, and notes the weights that it was shown."""

    def score(network):
        seen.append(np.array(network.slope[...]))
        return scores[len(seen) - 1]

    return score


def test_it_fits_a_line_in_exactly_the_steps_asked_for():
    network = Slope()
    curve = train(network, make_spec(steps=190))
    assert [point.step for point in curve] == [*range(20, 181, 20), 190]
    np.testing.assert_allclose(network.slope[...], SLOPE, atol=0.01)


def test_the_best_check_is_kept_and_patience_ends_the_fit():
    network, seen = Slope(), []
    curve = train(network, make_spec(score=scripted([5, 2, 3, 2, 4, 1], seen), patience=3))
    assert len(curve) == 5
    np.testing.assert_array_equal(network.slope[...], seen[1])


def test_the_last_check_is_kept_on_request():
    network, seen = Slope(), []
    train(network, make_spec(score=scripted([1, 2, 3], seen), steps=60, keep_best=False))
    np.testing.assert_array_equal(network.slope[...], seen[2])


def test_averaged_weights_trail_weights_that_move_at_a_steady_rate():
    def downhill(network, batch):
        return -network.slope[...].sum()

    network = Slope()
    spec = make_spec(loss=downhill, optimizer=optax.sgd(1.0), check_every=200, average_steps=10)
    train(network, spec)
    np.testing.assert_allclose(network.slope[...], 200 - 9, atol=0.01)  # the mean age of what it averages


def test_a_loss_that_is_not_a_number_stops_training():
    spec = make_spec()

    def batches(first, count):
        stack = spec.batches(first, count)
        stack.rows["y"][:] *= np.nan if first >= 40 else 1
        return stack

    with pytest.raises(DivergedError, match="by step 60: its loss is nan"):
        train(Slope(), make_spec(batches=batches))


def test_an_absent_accelerator_is_an_error():
    with pytest.raises(SetupError, match=r"'gpu'.*bustr\[cuda\]"):
        train(Slope(), make_spec(), accelerator="gpu")


def interrupt(folder, monkeypatch, **changes):
    monkeypatch.setattr(loop, "_CHECKPOINT_EVERY_S", 0)
    with pytest.raises(IndexError):
        train(Slope(0.2), make_spec(score=scripted([9, 8], []), **changes), checkpoints=folder)
    monkeypatch.undo()


@pytest.mark.slow
def test_a_resumed_fit_ends_where_an_unbroken_one_does(tmp_path, monkeypatch):
    whole, resumed, seen = Slope(0.2), Slope(0.2), []
    train(whole, make_spec(average_steps=5, keep_best=False))
    interrupt(tmp_path, monkeypatch, average_steps=5)
    spec = make_spec(score=scripted([7] * 8, seen), average_steps=5, keep_best=False)
    curve = train(resumed, spec, checkpoints=tmp_path)
    assert [point.validation_mape for point in curve] == [9, 8, *[7] * 8]
    np.testing.assert_array_equal(resumed.slope[...], whole.slope[...])


@pytest.mark.slow
def test_a_damaged_checkpoint_costs_only_the_time(tmp_path, monkeypatch):
    interrupt(tmp_path, monkeypatch)
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        path.write_bytes(b"damaged")
    network = Slope(0.2)
    curve = train(network, make_spec(), checkpoints=tmp_path)
    assert curve[0].validation_mape != 9
    assert distance(network) < 1.5
