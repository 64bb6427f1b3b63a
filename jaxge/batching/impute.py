"""`impute_batch`: one method on many masks or many tables."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxge.arrays.numerics import compiled
from jaxge.batching.binding import Bound, Method, bind
from jaxge.batching.chunks import map_padded, trimmed
from jaxge.batching.devices import default_mesh, replicated
from jaxge.core import checks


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
