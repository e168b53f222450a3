"""The devices that training runs on, in one process or several."""

import os
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from schemas.errors import SetupError

_AXIS = "data"
_EXTRAS = {"gpu": "cuda", "tpu": "tpu"}


def join_processes() -> None:
    """Join the other training processes, if `BUSTR_COORDINATOR` is set. Call it before any other JAX."""
    if not (coordinator := os.environ.get("BUSTR_COORDINATOR")) or jax.distributed.is_initialized():
        return
    try:
        count, index = int(os.environ["BUSTR_PROCESSES"]), int(os.environ["BUSTR_PROCESS_INDEX"])
    except (KeyError, ValueError) as error:
        raise SetupError(
            "BUSTR_COORDINATOR is set, but BUSTR_PROCESSES and BUSTR_PROCESS_INDEX are not both numbers",
            "Set them to the number of training processes and to this one's place among them, from 0.",
        ) from error
    on_loopback = coordinator.startswith(("127.", "localhost:"))
    jax.distributed.initialize(
        coordinator,
        count,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator if on_loopback else None,
    )


def is_leader() -> bool:
    """Say whether this process is the one to store the weights, which every process ends up with."""
    join_processes()
    return jax.process_index() == 0


def find_mesh(accelerator: str) -> Mesh:
    """Find every device of that kind, in all processes."""
    join_processes()
    try:
        return Mesh(np.array(jax.devices(accelerator)), (_AXIS,))
    except RuntimeError as error:
        raise SetupError(
            f"training.accelerator is {accelerator!r}, but JAX finds no such device",
            f"Run where there is one, with `pip install 'bustr[{_EXTRAS.get(accelerator, accelerator)}]'`, "
            'or set accelerator = "cpu".',
        ) from error


def replicate(tree: Any, mesh: Mesh) -> Any:
    """Copy a tree of arrays to every device."""
    return jax.tree.map(lambda leaf: _place(leaf, mesh, PartitionSpec()), tree)


def shard(batches: Any, mesh: Mesh) -> Any:
    """Split each batch of a stack among the devices. An array that does not divide goes to all of them."""

    def split(leaf: np.ndarray) -> jax.Array:
        divides = leaf.ndim > 1 and leaf.size > 0 and leaf.shape[1] % mesh.size == 0
        return _place(leaf, mesh, PartitionSpec(None, _AXIS) if divides else PartitionSpec())

    return jax.tree.map(split, batches)


def _place(leaf: np.ndarray, mesh: Mesh, spec: PartitionSpec) -> jax.Array:
    return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, spec), leaf.__getitem__)
