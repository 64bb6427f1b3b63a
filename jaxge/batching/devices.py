"""Which devices a batch runs on."""

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxge.arrays.shapes import PyTree
from jaxge.core import checks


def default_mesh(mesh: Mesh | None) -> Mesh | None:
    """The caller's devices, or else all local ones, as one axis; None if there is no need."""
    inside_shard_map = bool(jax.sharding.get_abstract_mesh().axis_names)
    if mesh is None and (jax.local_device_count() == 1 or inside_shard_map):
        return None
    return Mesh(np.ravel(jax.local_devices() if mesh is None else mesh.local_devices), ("batch",))


def replicated(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Concrete values copied to every device, explicitly, as `jax.transfer_guard` asks."""
    everywhere = None if mesh is None else jax.NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda a: jax.device_put(a, everywhere) if checks.known(a) else a, tree)
