"""Running a function over a long batch: in chunks, and on every device of a mesh."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, PartitionSpec

from jaxge.arrays import tuning
from jaxge.arrays.jax_internals import Recording
from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import PyTree
from jaxge.batching import memory
from jaxge.core import checks

Each: TypeAlias = Callable[[PyTree, PyTree], PyTree]

# An allowance of sixteen float64 numbers: for a table, its mask and its results, and for drawing
# and scoring them.
_BYTES_A_CELL = 128


def fitting(cells: int, program: Jaxpr | Recording | None = None) -> int:
    """How many tables of this size one device holds in flight, while it runs `program` on each."""
    table_bytes = _BYTES_A_CELL * cells + (0 if program is None else memory.needed(program))
    return max(1, min(tuning.current().chunk_cells // cells, memory.budget() // table_bytes))


def map_batch(
    function: Each, shared: PyTree, items: PyTree, chunk: int, mesh: Mesh | None
) -> PyTree:
    """`function(shared, item)` for each item, at most `chunk` at a time on each device."""
    count = jax.tree.leaves(items)[0].shape[0]
    if jax.export.is_symbolic_dim(count):
        return jax.vmap(functools.partial(function, shared))(items)
    return trimmed(map_padded(function, shared, items, chunk, mesh), count, mesh)


def trimmed(padded: PyTree, count: int, mesh: Mesh | None, whole: bool = False) -> PyTree:
    """The first `count` results of `map_padded`; with `whole`, all of them on every device.

    This moves data between devices. XLA aborts the process if a CPU device waits a minute
    for another, so results that are not traced are awaited first.
    """
    leaves = jax.tree.leaves(padded)
    if mesh is not None and all(map(checks.known, leaves)):
        jax.block_until_ready(leaves)
    if len(leaves[0]) == count and not whole:
        return padded
    return _trim(padded, count, mesh if whole else None)


@compiled("count", "mesh")
def _trim(padded: PyTree, count: int, mesh: Mesh | None) -> PyTree:
    if mesh is not None:
        padded = lax.with_sharding_constraint(padded, jax.NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda a: a[:count], padded)


def map_padded(
    function: Each, shared: PyTree, items: PyTree, chunk: int, mesh: Mesh | None
) -> PyTree:
    """`map_batch` with surplus results at the end, and so no traffic between devices."""
    count = len(jax.tree.leaves(items)[0])
    if mesh is not None:
        per_device = -(-count // mesh.size)

        def on_this_device(shared: PyTree, items: PyTree) -> PyTree:
            start = lax.axis_index(mesh.axis_names) * per_device
            part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, per_device), items)
            return map_batch(function, shared, part, chunk, None)

        split = PartitionSpec(mesh.axis_names)
        return jax.shard_map(
            on_this_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=split, check_vma=False
        )(shared, _padded(items, per_device * mesh.size))

    each_item, chunks = functools.partial(function, shared), -(-count // chunk)
    if chunks == 1:
        return jax.vmap(each_item)(items)
    # With equal chunks there is no remainder, which would be compiled apart. If they divide the
    # batch, it is not copied for padding either.
    chunks = next((more for more in range(chunks, 2 * chunks) if count % more == 0), chunks)
    chunk = -(-count // chunks)
    return lax.map(each_item, _padded(items, chunks * chunk), batch_size=chunk)


def _padded(items: PyTree, count: int) -> PyTree:
    """The items, brought up to `count` with copies of the first."""

    def pad(a: Array) -> Array:
        return jnp.concatenate([a, jnp.broadcast_to(a[:1], (count - len(a), *a.shape[1:]))])

    return jax.tree.map(lambda a: a if len(a) == count else pad(a), items)
