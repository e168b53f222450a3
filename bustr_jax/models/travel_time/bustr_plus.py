"""`bustr_plus`: BusTr with more inputs, a percentage loss, and an interval around each answer."""

from functools import cache, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pyarrow as pa

from bustr_jax.data.columns import count_quanta, read_column, sample_rows
from bustr_jax.data.encoding import encode_column, encode_context, encode_labelled
from bustr_jax.data.vocabulary import UNKNOWN, fit_vocabularies
from bustr_jax.models.travel_time import signals
from bustr_jax.models.travel_time.bustr_plus_network import PLACE_COLUMNS, BusTrPlusNetwork
from bustr_jax.models.travel_time.model import Prediction, TrainingData
from bustr_jax.models.travel_time.network import repeat_for_items
from bustr_jax.models.travel_time.neural import NeuralModel
from bustr_jax.training.batches import ArrayDataset, Batch
from bustr_jax.training.fit import Objective
from schemas.config.training import BusTrPlusSettings
from schemas.tables.shingles import FEATURES

_PERCENTILES = (0.1, 0.5, 0.9)
_STANDARDISING_ROWS = 5000
# The fleet's time on a segment includes its stops, so the usual times move some of it back to them.
_ROAD_SHARE, _STOP_S = 0.85, 5.0
# How often training hides the bus's own progress, and the weather. Either may be unknown in use.
_UNTRACKED_RATE, _NO_WEATHER_RATE = 0.6, 0.3
_STORM_LOG_FACTORS = (0.15, 0.7)  # from beyond an ordinary bad day to twice the usual time
# An error smaller than this share counts by its square, which steadies the gradient.
_SMOOTHING = 0.1
_SPREAD_WEIGHT = 0.02  # the interval should not take over the layers that it shares


def compute_loss(network: BusTrPlusNetwork, batch: Batch) -> jax.Array:
    """Add the relative error and the Laplace loss of the log error, which trains only the spread."""
    batch = _simulate_storms(batch)
    output = network(batch)
    ratio = output.seconds / batch.rows["duration_s"]
    log_error = jax.lax.stop_gradient(jnp.abs(jnp.log(ratio + 1e-3)))
    laplace = log_error / output.spread + jnp.log(output.spread)
    return jnp.mean(jnp.hypot(ratio - 1, _SMOOTHING) + _SPREAD_WEIGHT * laplace)


def _simulate_storms(batch: Batch) -> Batch:
    """Alter each row as if every bus that day had taken `storm` times as long. Real storms are rare.

    The city's slowdown shows all of that factor. A cell's or a segment's is shrunk toward the usual, so it
    shows as much as it has recent traversals for. The slowdowns of earlier days show none.
    """
    storm, seen = batch.rows["storm"], batch.items["seen"]
    none = jnp.zeros_like(seen)
    # In the order of `signals.read_slowdowns`: city, cell, recent, latest, hour, slot.
    shown = jnp.stack([none + 1, none + 0.8, seen, seen / 2, none, none], axis=-1)
    slowdowns = batch.items["slowdowns"] + jnp.log1p((repeat_for_items(storm, batch)[:, None] - 1) * shown)
    rows = batch.rows | {"duration_s": batch.rows["duration_s"] * storm}
    return Batch(rows, batch.items | {"slowdowns": slowdowns}, batch.owner)


def augment(settings: BusTrPlusSettings, batches: Batch, random: np.random.Generator) -> Batch:
    """Alter some shingles of a stack to be on a new route or area, untracked, weatherless or in a storm."""
    rows, (stack, size) = batches.rows, batches.rows["route"].shape
    novelty = random.random((stack, size + 1))
    rows["route"][novelty[:, :size] < settings.novelty_rate] = UNKNOWN
    is_new_area = np.take_along_axis(novelty < settings.novelty_rate / 2, batches.owner, axis=1)
    batches.items["places"][is_new_area] = UNKNOWN
    rows["own"][random.random((stack, size)) < _UNTRACKED_RATE] = np.nan
    rows["weather"][random.random((stack, size)) < _NO_WEATHER_RATE] = np.nan
    is_stormy = random.random((stack, size)) < settings.storm_rate
    rows["storm"] = np.exp(is_stormy * random.uniform(*_STORM_LOG_FACTORS, (stack, size)), dtype=np.float32)
    return batches


@cache  # the same object again, so that the loop need not compile again
def make_optimizer(settings: BusTrPlusSettings, steps: int) -> optax.GradientTransformation:
    """Make AdamW with a cosine schedule, and a further decay for the embeddings."""

    def mark_embeddings(params: Any) -> Any:
        return jax.tree.map_with_path(lambda path, _: "embedding" in jax.tree_util.keystr(path), params)

    return optax.chain(
        optax.scale_by_adam(),
        optax.add_decayed_weights(settings.weight_decay),
        optax.add_decayed_weights(settings.embedding_decay, mark_embeddings),
        optax.scale_by_learning_rate(optax.cosine_decay_schedule(settings.learning_rate, steps, alpha=0.1)),
    )


class BusTrPlus(NeuralModel[BusTrPlusSettings]):
    """The model `bustr_plus`. It alone reads a tracked bus's own progress, and gives percentiles."""

    settings_type = BusTrPlusSettings

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        """Standardise the inputs, fit the network, and calibrate its interval on the validation days."""
        settings = data.settings.bustr_plus
        vocabularies = fit_vocabularies(data.train, ["pattern_id", *PLACE_COLUMNS])
        model = cls.initialise(data, settings, vocabularies)
        model._standardise(sample_rows(data.train, _STANDARDISING_ROWS))
        score = model.make_score(data)
        model.fit_weights(data, Objective(compute_loss, make_optimizer, score, partial(augment, settings)))
        model._calibrate(sample_rows(data.validation, settings.validation_rows))
        return model

    def build_network(self, random: np.random.Generator) -> BusTrPlusNetwork:
        """Build the untrained network, as wide as the encoded signals."""
        blank = self.encode(FEATURES.empty())
        sizes = {name: array.shape[-1] for name, array in (blank.rows | blank.items).items()}
        return BusTrPlusNetwork(self.settings, self.vocabularies, sizes, random)

    def encode(self, features: pa.Table) -> ArrayDataset:
        """Encode rows of `FEATURES`, with an item for each quantum."""
        is_stop = read_column(features, "quantum_is_stop")
        length_m = read_column(features, "quantum_length_m")
        quantum = signals.read_quantum_signals(features) | {"is_stop": is_stop, "length": length_m / 100}
        weight = read_column(features, "quantum_speed_weight")
        rows = encode_context(features, self.vocabularies) | {
            "shingle": signals.stack_signals(signals.read_shingle_signals(features)),
            "weather": signals.stack_signals(signals.read_weather_signals(features)),
            "own": signals.stack_signals(signals.read_own_signals(features)),
        }
        usual_s = _ROAD_SHARE * length_m / read_column(features, "quantum_usual_speed_mps")
        places = [encode_column(features, self.vocabularies, name) for name in PLACE_COLUMNS]
        items = {
            "places": np.stack(places, axis=-1),
            "quantum": signals.stack_signals(quantum),
            "slowdowns": signals.stack_signals(signals.read_slowdowns(features)),
            "usual_s": usual_s + np.float32(_STOP_S) * is_stop,
            "seen": np.maximum(weight / (weight + 2), quantum["is_supplied"]),
        }
        return ArrayDataset(rows, items, count_quanta(features))

    def encode_untracked(self, features: pa.Table) -> ArrayDataset:
        """Encode the rows with the bus's own progress unknown."""
        dataset = self.encode(features)
        dataset.rows["own"][:] = np.nan
        return dataset

    def predict_chunk(self, features: pa.Table, tracked: bool) -> Prediction:
        """Predict each row's time, its percentiles, and each quantum's time."""
        output = self.run_network(self.encode(features) if tracked else self.encode_untracked(features))
        seconds, percentiles = output.seconds.astype(float), np.asarray(self.network.percentiles.get_value())
        factors = np.exp(output.spread[:, None] * percentiles[int(tracked)])
        return Prediction(seconds, output.item_seconds.astype(float), seconds[:, None] * factors)

    def _standardise(self, shingles: pa.Table) -> None:
        """Fit the standardisers to rows as training will show them, with some of their signals hidden."""
        dataset = self.encode(shingles)
        stack = dataset.pack(np.arange(len(dataset))[None], int(dataset.ends[-1]))
        rows = augment(self.settings, stack, np.random.default_rng(0)).rows
        of_shingles = np.concatenate([rows[name][0] for name in ("shingle", "weather", "own")], axis=1)
        self.network.trip_signals.fit(of_shingles)
        self.network.quantum_signals.fit(dataset.items["quantum"])

    def _calibrate(self, shingles: pa.Table) -> None:
        """Store the percentiles of the errors on days that training did not see (split conformal)."""
        dataset = encode_labelled(shingles, self.encode)
        duration_s = dataset.rows.pop("duration_s")
        tracked = self.run_network(dataset)
        dataset.rows["own"][:] = np.nan
        untracked = self.run_network(dataset)
        errors = [np.log(duration_s / output.seconds) / output.spread for output in (untracked, tracked)]
        percentiles = np.quantile(errors, _PERCENTILES, axis=1).T
        self.network.percentiles.set_value(jax.device_put(percentiles.astype(np.float32)))
