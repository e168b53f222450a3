"""What the neural travel-time models share: the course that they take, prediction, and their files."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pyarrow as pa
from flax import nnx

from bustr_jax.data.encoding import Vocabulary, chunks, encode_labelled, mape, sample
from bustr_jax.models.travel_time.model import CurvePoint, Prediction, TrainingData
from bustr_jax.training.batches import Batch, Examples, Shuffled, Streamed
from bustr_jax.training.checkpoints import load_weights, save_weights
from bustr_jax.training.devices import find_mesh
from bustr_jax.training.loop import TrainSpec, train
from schemas.config.training import DecayingSettings, NetworkSettings

Settings = TypeVar("Settings", bound=NetworkSettings)

# However little data there is, Adam needs about this long to get anywhere.
_LEAST_STEPS = 500
_CHECKS = 10


class Output(NamedTuple):
    """What a network returns for a batch."""

    seconds: Any  # per row
    item_seconds: Any = None
    spread: Any = None  # per row: how far off it may be


class Forward:
    """A network as a compiled function of a batch. Splitting it once is what keeps a single query quick."""

    def __init__(self, network: nnx.Module) -> None:
        graph, state = nnx.split(network)
        self._weights, structure = jax.tree.flatten(state)
        self._call = _compiled(graph, structure)

    def __call__(self, examples: Examples, most_rows: int | None = None) -> Output:
        parts = []
        for batch, rows, items in examples.in_order(most_rows):
            pairs = zip(self._call(self._weights, batch), (rows, items, rows), strict=True)
            parts.append([np.asarray(array)[:count] if array is not None else None for array, count in pairs])
        return Output(*map(_joined, zip(*parts, strict=True)))


@cache
def _compiled(graph: Any, structure: Any) -> Callable[[list[jax.Array], Batch], Output]:
    return jax.jit(lambda weights, batch: nnx.merge(graph, structure.unflatten(weights))(batch))


def _joined(parts: Any) -> Any:
    return None if parts[0] is None else np.concatenate(parts)


class NeuralModel(ABC, Generic[Settings]):
    """A subclass says how rows are encoded, what the network is, and how it is taught."""

    settings_type: ClassVar[type[NetworkSettings]]
    most_rows: ClassVar[int | None] = None  # per call of a network whose cost is by the row, not the item

    def __init__(self, settings: Settings, vocabularies: dict[str, Vocabulary], seed: int = 0) -> None:
        self.settings, self.vocabularies = settings, vocabularies
        self.curve: list[CurvePoint] = []
        self.network = self.build(np.random.default_rng(seed))

    @abstractmethod
    def build(self, random: np.random.Generator) -> Any:
        """A module from a `Batch` to an `Output`."""

    @abstractmethod
    def encode(self, features: pa.Table) -> Examples: ...

    def encode_question(self, features: pa.Table) -> Examples:
        """What validation scores: the rows as they are for a bus that nobody tracks."""
        return self.encode(features)

    @abstractmethod
    def answer(self, features: pa.Table, tracked: bool) -> Prediction:
        """`predict`, for at least one row and at most a chunk."""

    @classmethod
    def untrained(cls, lesson: TrainingData, settings: Settings, vocabularies: dict[str, Vocabulary]) -> Self:
        find_mesh(lesson.settings.accelerator)  # fails, or joins the other processes, before any work
        return cls(settings, vocabularies, lesson.seed)

    @cached_property
    def forward(self) -> Forward:
        return Forward(self.network)

    def predict(self, features: pa.Table, *, tracked: bool = False) -> Prediction:
        parts = [vars(self.answer(chunk, tracked)).values() for chunk in chunks(features)]
        if not parts:
            return Prediction(np.zeros(0), np.zeros(0), np.zeros((0, 3)))
        return Prediction(*map(_joined, zip(*parts, strict=True)))

    def learn(
        self,
        lesson: TrainingData,
        phase: str,
        loss: Callable[[Any, Batch], jax.Array],
        optimizer: Callable[[Settings, int], optax.GradientTransformation],
        disguise: Callable[[Batch, np.random.Generator], Batch] | None = None,
        keep_best: bool = True,
    ) -> None:
        """`optimizer` is given the number of steps. `disguise` alters each stack of training batches."""
        settings = self.settings
        shuffled = self._shuffled(lesson)

        def batches(first_step: int, count: int) -> Batch:
            stack = shuffled(first_step, count)
            return disguise(stack, np.random.default_rng([lesson.seed, first_step, 1])) if disguise else stack

        steps = count_steps(settings, lesson.shards.rows if lesson.shards else lesson.train.num_rows)
        held_out = encode_labelled(sample(lesson.validation, settings.validation_rows), self.encode_question)
        course = TrainSpec(
            phase,
            loss,
            optimizer(settings, steps),
            batches,
            partial(self._score, held_out, held_out.rows.pop("duration_s")),
            steps,
            settings.check_every or -(-steps // _CHECKS),
            settings.patience,
            round(settings.averaging * steps),
            keep_best,
        )
        self.curve += train(
            self.network, course, accelerator=lesson.settings.accelerator, checkpoints=lesson.checkpoints
        )

    def _shuffled(self, lesson: TrainingData) -> Callable[[int, int], Batch]:
        size, shards = self.settings.batch_size, lesson.shards
        if not shards:
            return Shuffled(encode_labelled(lesson.train, self.encode), size, lesson.seed)
        return Streamed(
            lambda at: encode_labelled(shards.read(at), self.encode),
            shards.count,
            shards.rows,
            size,
            lesson.seed,
        )

    def _score(self, examples: Examples, duration_s: np.ndarray, network: nnx.Module) -> float:
        return mape(Forward(network)(examples, self.most_rows).seconds, duration_s)

    def save(self, folder: Path) -> None:
        description = {
            "settings": self.settings.model_dump(),
            "vocabularies": {name: vocabulary.keys for name, vocabulary in self.vocabularies.items()},
            "curve": [asdict(point) for point in self.curve],
        }
        (folder / "network.json").write_text(json.dumps(description), encoding="utf-8")
        save_weights(folder / "weights", self.network)

    @classmethod
    def load(cls, folder: Path) -> Self:
        description = json.loads((folder / "network.json").read_text(encoding="utf-8"))
        settings: Any = cls.settings_type.model_validate(description["settings"])
        model = cls(settings, {name: Vocabulary(keys) for name, keys in description["vocabularies"].items()})
        model.curve = [CurvePoint(**point) for point in description["curve"]]
        load_weights(folder / "weights", model.network)
        model.network.eval()
        return model


def count_steps(settings: NetworkSettings, rows: int) -> int:
    """In round hundreds, so that weeks of about the same size share their compiled schedule."""
    for_epochs = max(_LEAST_STEPS, int(round(settings.epochs * rows / settings.batch_size, -2)))
    return settings.steps or min(for_epochs, settings.max_steps)


def decaying_adam(settings: DecayingSettings, steps: int) -> optax.GradientTransformation:
    return _adam(settings.learning_rate, settings.decay_steps or max(1, steps // 100), settings.decay_rate)


@cache  # the same object again, so that the loop need not compile again
def _adam(learning_rate: float, decay_steps: int, decay_rate: float) -> optax.GradientTransformation:
    return optax.adam(optax.exponential_decay(learning_rate, decay_steps, decay_rate, staircase=True))


def sum_by_row(per_item: jax.Array, batch: Batch) -> jax.Array:
    rows = len(next(iter(batch.rows.values())))
    return jax.ops.segment_sum(per_item, batch.owner, rows + 1, mode="promise_in_bounds")[:rows]


def look_up(table: jax.Array, index: jax.Array) -> jax.Array:
    return jnp.take(table, index, axis=0, mode="clip")
