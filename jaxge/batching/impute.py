"""`impute_batch`: one method on many masks or many tables."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxge.arrays.numerics import compiled, compiled_sooner
from jaxge.arrays.sharding import Split, split_of
from jaxge.batching.binding import Bound, Method, bind, takes, unwrapped
from jaxge.batching.chunks import map_batch, map_padded, trimmed
from jaxge.batching.devices import default_mesh, driver, placed, replicated
from jaxge.batching.padding import checked_sizes, shape_by_shape
from jaxge.core import checks
from jaxge.core.extent import PaddingError
from jaxge.errors import ArgumentError


@driver
def impute_batch(
    method: Method,
    x: Float[ArrayLike, "*tables n p"],
    observed: Bool[ArrayLike, "*masks n p"] | None = None,
    *,
    sizes: Int[ArrayLike, "tables 2"] | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Any:
    """Run a method on one table under many masks, or on a stack of tables.

    The values are those of `jax.vmap`. The batch is spread over the devices and taken
    in chunks, so working memory is bounded, and a slow mask holds up only its own lane.

    Args:
        method: Any function `(x, observed, **options) -> result`.
        x: One table (n, p), or a stack (tables, n, p). For `impute_traits`, here and in
            `observed`, a table is (traits, n, p).
        observed: Masks (masks, n, p), True where observed. For a stack it may be one
            mask (n, p), or left out if NaN marks the holes.
        sizes: Of each table in a stack from `pad_tables`. Each then gets the result that it
            would get alone. For the built-in methods they may be traced.
        mesh: The devices to use; by default all local ones. Masks that are already sharded
            stay where they are, and so do their results.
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
    axes = 3 if 4 in (values.ndim, masks.ndim) else 2
    stacked = [a.shape[0] for a in (values, masks) if a.ndim > axes]
    if (
        not stacked
        or {values.ndim, masks.ndim} - {axes, axes + 1}
        or values.shape[-axes:] != masks.shape[-axes:]
        or len(set(stacked)) > 1
        or 0 in stacked
    ):
        raise ArgumentError(
            "observed must be (masks, n, p) for x of shape (n, p), or x a stack (tables, n, p) "
            "with one mask each; for several traits, read (traits, n, p) for (n, p). "
            f"x has shape {values.shape} and observed {masks.shape}"
        )
    masks = checks.outside_masks(x, masks)
    if sizes is None:
        return _run(bind(method, options, values, _whole, axes), values, masks, None, mesh)

    sizes = checked_sizes(sizes, stacked[0], values.shape[-2:])
    try:
        if not takes(method, "sizes"):
            raise PaddingError("this method has no `sizes` argument")
        bound = bind(method, options, values, _whole, axes, sizes=np.zeros(2, sizes.dtype))
    except PaddingError as error:
        if axes == 3:
            raise
        if not checks.known(sizes):
            raise PaddingError(
                f"sizes cannot be traced here: {error}. Close over them, or call impute_batch "
                "outside jit, and each shape is then run by itself"
            ) from None
        values, masks = (jnp.broadcast_to(a, (stacked[0], *a.shape[-2:])) for a in (values, masks))
        function, preset = unwrapped(method)
        run = functools.partial(impute_batch, function, mesh=mesh)
        return shape_by_shape(run, values, masks, jax.device_get(sizes), preset | options)
    return _run(bound, values, masks, sizes, mesh)


def _whole(result: Any) -> Any:
    return result


def _run(bound: Bound, x: Array, observed: Array, sizes: Array | None, mesh: Mesh | None) -> Any:
    given, stacked = {"x": x, "observed": observed}, max(x.ndim, observed.ndim)
    shared = {name: a for name, a in given.items() if a.ndim < stacked}
    items = {name: a for name, a in given.items() if a.ndim == stacked}
    items |= {} if sizes is None else {"sizes": sizes}
    count = jax.tree.leaves(items)[0].shape[0]
    if jax.export.is_symbolic_dim(count):
        return _on_parts((bound, shared), items, None)
    if (split := split_of(items)) and (
        mesh is None or mesh.abstract_mesh == split.mesh.abstract_mesh
    ):
        return _on_parts(*placed((bound, shared), items, split), split)
    mesh = default_mesh(mesh, bound, given)
    common, items = replicated(((bound, shared), items), mesh)
    run = _on_devices_sooner if bound.pooled else _on_devices
    return trimmed(run(common, items, mesh), count, mesh)


def _one(shared: tuple[Bound, dict[str, Array]], item: dict[str, Array]) -> Any:
    bound, given = shared[0], shared[1] | item
    free = {"sizes": given.pop("sizes")} if "sizes" in given else {}
    return bound.given(**free)(**given)


def _chunk(shared: tuple[Bound, dict[str, Array]], items: dict[str, Array]) -> int:
    shape = items["x"].shape[1:] if "x" in items else shared[1]["x"].shape
    return shared[0].chunk(math.prod(shape))


def _mapped(shared: tuple, items: dict[str, Array], mesh: Mesh | None) -> Any:
    return map_padded(_one, shared, items, _chunk(shared, items), mesh)


_on_devices = compiled("mesh")(_mapped)
# The older emitters are known to run as fast only for the shared loop.
_on_devices_sooner = compiled_sooner("mesh")(_mapped)


@compiled("split")
def _on_parts(shared: tuple, items: dict[str, Array], split: Split | None) -> Any:
    run = functools.partial(map_batch, _one, chunk=_chunk(shared, items), mesh=None)
    return (split.on_each_part(run) if split else run)(shared, items)
