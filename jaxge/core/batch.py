"""Running a function over a long batch: in chunks, and on every device of a mesh."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxge.core import checks, tuning
from jaxge.core.iterate import POOLED, static
from jaxge.core.numerics import compiled
from jaxge.core.shapes import Mask, Matrix, PyTree

Method: TypeAlias = Callable[..., Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bound:
    """A method with its options, as a pytree in which only the numbers are traced."""

    numbers: dict[str, PyTree]
    method: Method = field(metadata=static())
    structure: tuple[tuple[str, Any], ...] = field(metadata=static())

    def __call__(self, x: Matrix, observed: Mask, **more: Any) -> Any:
        """Run the method on one table."""
        return self.method(x, observed, **{**dict(self.structure), **self.numbers, **more})

    def given(self, **numbers: PyTree) -> "Bound":
        """The same method with further traced options."""
        return Bound({**self.numbers, **numbers}, self.method, self.structure)

    def chunk(self, cells: int) -> int:
        """How many tables of this size go into one `vmap`."""
        if self.method in POOLED:
            return fitting(cells)
        # Without a pool, every table of a chunk holds its working arrays at once.
        return min(fitting(32 * cells), tuning.current().custom_chunk)


def fitting(cells: int) -> int:
    """How many tables of this size one device holds in flight."""
    return max(1, tuning.current().chunk_cells // cells)


def bind(method: Method, options: dict[str, Any], chosen: str | None = None) -> Bound:
    """Check a method's options now, and split them into numbers and structure.

    `chosen` names an option that the caller is about to search over.
    """
    if not callable(method):
        raise TypeError(f"method must be a function such as jaxge.gabriel, not {method!r}")
    if chosen in options:
        raise ValueError(f"{chosen} is what this function chooses, so it cannot be given")
    while isinstance(method, functools.partial) and not method.args:
        options = {**method.keywords, **options}
        method = method.func

    def traced(name: str, value: Any) -> bool:
        if isinstance(value, int | np.integer):
            # Whole numbers may fix a shape or pick a kernel, except where known not to.
            return method in POOLED and name not in _STRUCTURAL and not isinstance(value, bool)
        leaves = jax.tree.leaves(value)
        kinds = (float, np.floating, np.ndarray, jax.Array)
        nested = name in ("filter_params", "bounds") or isinstance(value, dict | list)
        allowed = (*kinds, int) if nested else kinds
        return bool(leaves) and all(isinstance(leaf, allowed) for leaf in leaves)

    numbers = {name: value for name, value in options.items() if traced(name, value)}
    if method in POOLED:
        # Once traced, a bad number could no longer raise.
        checks.options(numbers)
    structure = tuple(sorted((k, v) for k, v in options.items() if k not in numbers))
    return Bound(numbers, method, structure)


_STRUCTURAL = frozenset({"rank", "sweeps", "max_holes"})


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


def map_batch(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    items: PyTree,
    chunk: int,
    mesh: Mesh | None,
) -> PyTree:
    """`function(shared, item)` for each item, at most `chunk` at a time on each device."""
    return trimmed(
        map_padded(function, shared, items, chunk, mesh), len(jax.tree.leaves(items)[0]), mesh
    )


def trimmed(padded: PyTree, count: int, mesh: Mesh | None, whole: bool = False) -> PyTree:
    """The first `count` results of `map_padded`; with `whole`, all of them on every device.

    This moves data between devices. XLA aborts the process if a CPU device waits a minute
    for another, so results that are not traced are awaited first.
    """
    leaves = jax.tree.leaves(padded)
    if mesh is not None and all(map(checks.known, leaves)):
        jax.block_until_ready(leaves)
    return (
        padded
        if len(leaves[0]) == count and not whole
        else _trim(padded, count, mesh if whole else None)
    )


@compiled("count", "mesh")
def _trim(padded: PyTree, count: int, mesh: Mesh | None) -> PyTree:
    if mesh is not None:
        padded = lax.with_sharding_constraint(padded, jax.NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda a: a[:count], padded)


def map_padded(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    items: PyTree,
    chunk: int,
    mesh: Mesh | None,
) -> PyTree:
    """`map_batch` with surplus results at the end, and so no traffic between devices."""
    count = len(jax.tree.leaves(items)[0])
    devices = 1 if mesh is None else mesh.size
    chunks = -(-count // (devices * chunk))
    chunk = -(-count // (devices * chunks))

    def on_one_device(shared: PyTree, items: PyTree) -> PyTree:
        mapped = jax.vmap(functools.partial(function, shared))
        if chunks == 1:
            return mapped(items)
        split = jax.tree.map(lambda a: a.reshape(chunks, chunk, *a.shape[1:]), items)
        return jax.tree.map(
            lambda a: a.reshape(chunks * chunk, *a.shape[2:]), lax.map(mapped, split)
        )

    def pad(a: Array) -> Array:
        extra = devices * chunks * chunk - count
        return jnp.concatenate([a, jnp.broadcast_to(a[:1], (extra, *a.shape[1:]))]) if extra else a

    items = jax.tree.map(pad, items)
    if mesh is None:
        return on_one_device(shared, items)

    def own_part(shared: PyTree, items: PyTree) -> PyTree:
        start = lax.axis_index(mesh.axis_names) * chunks * chunk
        return on_one_device(
            shared,
            jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, chunks * chunk), items),
        )

    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        own_part, mesh=mesh, in_specs=PartitionSpec(), out_specs=split, check_vma=False
    )(shared, items)


def impute_batch(
    method: Method,
    x: Float[ArrayLike, "*tables n p"],
    observed: Bool[ArrayLike, "*masks n p"] | None = None,
    *,
    mesh: Mesh | None = None,
    **options: Any,
) -> Any:
    """Run a method on one table under many masks, or on a stack of tables.

    The values are those of `jax.vmap`. The batch is spread over the devices and taken
    in chunks, so working memory is bounded, and a slow mask holds up only its own lane.

    Args:
        method: Any function `(x, observed, **options) -> result`.
        x: One table (n, p), or a stack (tables, n, p).
        observed: Masks (masks, n, p), True where observed. For a stack it may be one
            mask (n, p), or left out if NaN marks the holes.
        mesh: The devices to use; by default all local ones.
        **options: Passed to the method.

    Returns:
        The method's result, with a leading batch axis on every field.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> masks = jaxge.masks.draw(jax.random.key(1), x, rate=0.1, count=100)
        >>> jaxge.impute_batch(jaxge.em_svd, x, masks, rank=1).completed.shape
        (100, 12, 5)
    """
    values = checks.as_floats(x)
    masks = ~jnp.isnan(values) if observed is None else checks.as_mask(observed)
    stacked = [len(a) for a in (values, masks) if a.ndim == 3]
    if (
        not stacked
        or {values.ndim, masks.ndim} - {2, 3}
        or values.shape[-2:] != masks.shape[-2:]
        or len(set(stacked)) > 1
        or 0 in stacked
    ):
        raise ValueError(
            "observed must be (masks, n, p) for x of shape (n, p), or x a stack (tables, n, p) "
            f"with one mask each; x has shape {values.shape} and observed {masks.shape}"
        )
    if isinstance(x, np.ma.MaskedArray):
        masks = jnp.where(np.ma.getmaskarray(x), False, masks)
    mesh = default_mesh(mesh)
    bound, values, masks = replicated((bind(method, options), values, masks), mesh)
    return trimmed(_impute_batch(bound, values, masks, mesh), stacked[0], mesh)


@compiled("mesh")
def _impute_batch(bound: Bound, x: Array, observed: Array, mesh: Mesh | None) -> Any:
    both = {"x": x, "observed": observed}
    shared = {name: a for name, a in both.items() if a.ndim == 2}
    items = {name: a for name, a in both.items() if a.ndim == 3}

    def one(shared: tuple[Bound, dict[str, Array]], item: dict[str, Array]) -> Any:
        return shared[0](**shared[1], **item)

    return map_padded(one, (bound, shared), items, bound.chunk(x.shape[-2] * x.shape[-1]), mesh)
