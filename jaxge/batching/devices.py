"""Which devices a batch runs on."""

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxge.arrays.shapes import PyTree
from jaxge.arrays.sharding import Split
from jaxge.core import checks


def default_mesh(mesh: Mesh | None, *inputs: PyTree) -> Mesh | None:
    """The caller's devices, or else all local ones, as one axis; None to leave the work whole.

    XLA aborts when one CPU device waits a minute for another. Inside a caller's
    transformation, whatever reads the results would make them wait, so there the work is
    split only on request.
    """
    if jax.sharding.get_abstract_mesh().axis_names:
        return None
    if mesh is None:
        if jax.local_device_count() == 1 or (jax.default_backend() == "cpu" and _traced(inputs)):
            return None
        return Mesh(np.ravel(jax.local_devices()), ("batch",))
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
