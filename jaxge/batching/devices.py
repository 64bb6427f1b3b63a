"""Which devices a batch runs on."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxge.arrays import placement, tuning
from jaxge.arrays.shapes import PyTree
from jaxge.arrays.sharding import Split
from jaxge.batching import memory
from jaxge.core import checks

P = ParamSpec("P")
R = TypeVar("R")


def driver(function: Callable[P, R]) -> Callable[P, R]:
    """For a function that runs batches: tune it for its devices, and for the memory now free.

    A shortage is put in force as a budget, so that no program sized for more is used again.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        with tuning.memory(tuning.memory.value or memory.shortage()):
            return function(*args, **kwargs)

    return placement.placed(run)


def default_mesh(mesh: Mesh | None, *inputs: PyTree) -> Mesh | None:
    """The caller's devices, or else all local ones, as one axis; None to leave the work whole.

    XLA aborts when one CPU device waits a minute for another. Inside a caller's
    transformation, whatever reads the results would make them wait, so there the work is
    split only on request.
    """
    if jax.sharding.get_abstract_mesh().axis_names:
        return None
    if mesh is None:
        local = placement.local_devices()
        if len(local) == 1 or (local[0].platform == "cpu" and _traced(inputs)):
            return None
        return Mesh(np.ravel(local), ("batch",))
    return Mesh(np.ravel(mesh.local_devices), ("batch",))


def _traced(inputs: PyTree) -> bool:
    # Under `jit`, even a constant that is put on a device is traced.
    return not all(map(checks.known, [*jax.tree.leaves(inputs), jax.device_put(np.int8(0))]))


def replicated(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Concrete values copied to every device, explicitly, as `jax.transfer_guard` asks."""
    everywhere = None if mesh is None else jax.NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda a: jax.device_put(a, everywhere) if checks.known(a) else a, tree)


def placed(shared: PyTree, items: PyTree, split: Split) -> tuple[PyTree, PyTree]:
    """Copy `shared` to every device of a split, and divide `items` among them, unless traced."""
    if not isinstance(split.mesh, Mesh):
        return shared, items
    parts = jax.NamedSharding(split.mesh, PartitionSpec(split.axes))
    return replicated(shared, split.mesh), jax.tree.map(
        lambda a: jax.device_put(a, parts) if checks.known(a) else a, items
    )
