import numpy as np
import pyarrow.compute as pc
import pytest
from flax import nnx

from bustr_jax.data.encoding import CELL_COLUMNS
from bustr_jax.models.travel_time.bustr import BusTr, ablate
from bustr_jax.nn.layers import make_param
from bustr_jax.training.batches import ShuffledBatches
from schemas.config.training import BusTrSettings, Training
from tests.bustr_jax.models.travel_time.town import (
    SLOW_CELL,
    fitted,
    make_shingles,
    make_training_data,
    with_column,
)

SHINGLES = make_shingles(60)


def untrained(**changes):
    settings = BusTrSettings(**changes)
    return BusTr(settings, BusTr.collect_vocabularies(SHINGLES, settings))


def by_the_paper(model, shingle):
    """Section 4.4.4, a quantum at a time."""
    weights, index = nnx.to_pure_dict(nnx.state(model.network)), model.vocabularies
    context = np.r_[
        weights["context"]["route"]["embedding"][index["pattern_id"].keys.index(shingle["pattern_id"]) + 1],
        weights["context"]["hours"][shingle["time_of_day_s"] // 1800],
        weights["context"]["day_kinds"][0] + weights["context"]["days"][shingle["weekday"]],
    ]
    for at, is_stop in enumerate(shingle["quantum_is_stop"]):
        location = sum(
            np.asarray(weights["cells"][level]["embedding"])[
                index[column].keys.index(shingle[column][at]) + 1
            ]
            for level, column in enumerate(CELL_COLUMNS.values())
        )
        hidden, output = (
            {name: np.asarray(w) for name, w in weights[n].items()} for n in ("hidden", "output")
        )
        units = np.maximum(np.r_[location, context] @ hidden["kernel"] + hidden["bias"], 0)
        stop, alpha, beta = units @ output["kernel"] + output["bias"]
        d, s = shingle["quantum_length_m"][at], shingle["quantum_speed_mps"][at]
        yield max(0, 20 * stop if is_stop else alpha * d / s + 0.15 * beta * d)


def test_sharing_a_hidden_layer_gives_the_papers_formula_for_each_quantum():
    model, random = untrained(), np.random.default_rng(0)
    model.network.output.kernel = make_param(random.normal(0, 0.5, (32, 3)))  # so that some are clipped
    for cells in model.network.cells:
        cells.embedding = make_param(random.normal(size=cells.embedding.shape))
    expected = [seconds for shingle in SHINGLES.to_pylist() for seconds in by_the_paper(model, shingle)]
    assert 0.05 < np.mean(np.equal(expected, 0)) < 0.95
    np.testing.assert_allclose(model.predict(SHINGLES).quantum_seconds, expected, atol=1e-3)


def test_half_hours_start_on_a_circle():
    hours = np.asarray(untrained(hour_size=4).network.context.hours[...])
    np.testing.assert_allclose(hours[[0, 12, 24], :2], [[1, 0], [0, 1], [-1, 0]], atol=1e-6)


def context_after(*days):
    """The embeddings of training on those days, counted from Monday 1 January 2024, at noon."""
    rows = with_column(SHINGLES.slice(0, len(days)), "weekday", np.array(days) % 7)
    rows = with_column(rows, "start_time", (1_704_110_400 + np.array(days) * 86_400) * 10**6)
    settings = BusTrSettings(route_size=2)
    vocabularies = BusTr.collect_vocabularies(with_column(rows, "time_of_day_s", 43_200), settings)
    context = BusTr(settings, vocabularies).network.context
    context.day_kinds, context.days = make_param(np.array([[10, 10], [20, 20]])), make_param(np.ones((7, 2)))
    return context({"route": np.zeros(7, int), "half_hour": np.arange(7), "weekday": np.arange(7)})


def test_a_weekday_or_a_kind_of_day_counts_once_it_has_come_twice():
    assert context_after(6, 6, 7, 8)[:, -1].tolist() == [10] * 7
    assert context_after(5, 6, 7, 8)[:, -1].tolist() == [10] * 5 + [20] * 2
    assert context_after(0, 6, 7, 13)[:, -1].tolist() == [11, 10, 10, 10, 10, 20, 21]


def test_an_unseen_half_hour_borrows_the_nearest_that_was_seen():
    np.testing.assert_allclose(context_after(0)[:, 2:4], [[-1, 0]] * 7, atol=1e-6)  # noon, on the circle


def test_ablation_hides_a_whole_shingles_route_and_finer_cells_at_the_papers_rates():
    stack = ShuffledBatches(untrained().encode(SHINGLES), 60, seed=0)(0, 50)
    stack = ablate((0.2, 0.1, 0.1), stack, np.random.default_rng(0))
    hidden = []
    for routes, cells, owner in zip(stack.rows["route"], stack.items["cells"], stack.owner, strict=True):
        for row, route in enumerate(routes):
            [levels] = np.unique(cells[owner == row] == 0, axis=0).tolist()
            assert levels == sorted(levels, reverse=True)
            assert (route == 0) == levels[0]
            hidden.append(sum(levels))
    np.testing.assert_allclose(np.bincount(hidden) / len(hidden), [0.6, 0.2, 0.1, 0.1], atol=0.025)


def test_without_traffic_speeds_change_nothing():
    jammed = with_column(SHINGLES, "quantum_speed_mps", 1.0)
    blind, sighted = untrained(use_traffic=False), untrained()
    np.testing.assert_array_equal(blind.predict(jammed).seconds, blind.predict(SHINGLES).seconds)
    assert (sighted.predict(jammed).seconds > sighted.predict(SHINGLES).seconds).all()


def test_the_paper_preset_yields_to_a_setting_that_is_given():
    settings = Training.model_validate({"preset": "paper", "bustr": {"steps": 7}}).bustr
    assert (settings.steps, settings.check_every, settings.decay_steps, settings.patience) == (
        7,
        500,
        1000,
        0,
    )


@pytest.mark.slow
def test_selection_keeps_the_cell_that_matters_and_drops_most_others():
    model = fitted("bustr")
    kept = model.vocabularies["quantum_cell_15"].keys
    assert SLOW_CELL - 2**62 in kept
    assert len(kept) < len(pc.unique(pc.list_flatten(SHINGLES["quantum_cell_15"]))) / 2
    assert list(dict.fromkeys(point.phase for point in model.curve)) == ["selection", "final"]


@pytest.mark.slow
def test_a_model_with_every_input_left_out_still_trains_and_saves(tmp_path):
    sizes = dict.fromkeys(["spatial_size", "route_size", "hour_size", "day_size"], 0)
    model = BusTr.fit(make_training_data(400, bustr={**sizes, "numbers_as_inputs": True}))
    model.save(tmp_path)
    seconds = BusTr.load(tmp_path).predict(SHINGLES).seconds
    assert np.abs(seconds / SHINGLES["duration_s"].to_numpy() - 1).mean() < 0.15
