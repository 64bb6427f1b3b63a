"""Checks of arguments. They raise at once; traced values are left to `status`."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxge.arrays.numerics import compiled_sooner
from jaxge.arrays.shapes import Mask, MaskLike, Matrix, TableLike
from jaxge.errors import ArgumentError, ArgumentTypeError


def gathered(x: Any) -> Any:
    """Nested lists as one array that keeps the masks of its parts, which `np.asarray` drops."""
    if not isinstance(x, list | tuple):
        return x
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x)):
        return jnp.asarray(jax.tree.map(_unmasked, x))
    if (hidden := masked_cells(x)) is None:
        return np.asarray(x)
    return np.ma.masked_array(jax.tree.map(np.ma.getdata, x), hidden)


def _unmasked(part: Any) -> Any:
    if not isinstance(part, np.ma.MaskedArray):
        return part
    return part.filled(False) if part.dtype == bool else real_numbers(part)


def masked_cells(x: Any) -> np.ndarray | None:
    """True under the mask of a NumPy masked array, or of those in a list; None without any."""
    if not any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(x)):
        return None
    return np.asarray(jax.tree.map(lambda a: np.broadcast_to(np.ma.getmask(a), np.shape(a)), x))


def real_numbers(x: Any, name: str = "x") -> jax.Array | np.ndarray:
    """Floats, with NaN under any mask. NumPy's stay NumPy's, and so can be checked under `jit`."""
    if isinstance(x, tuple) and hasattr(x, "signal"):
        # As a tuple, it would pass for a stack of its table and its signal.
        raise ArgumentTypeError(f"{name} must be an array, not a simulated trial; pass its .table")
    x = gathered(x)
    x = x if isinstance(x, jax.Array) else np.asanyarray(x)
    if not any(jnp.issubdtype(x.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise ArgumentTypeError(f"{name} must hold real numbers, not {x.dtype}")
    if not jnp.issubdtype(x.dtype, jnp.floating):
        x = x.astype(float)
    return x if isinstance(x, jax.Array) else np.asarray(np.ma.filled(x, np.nan))


def as_floats(x: Any, name: str = "x") -> jax.Array:
    """A float32 or float64 array; a NumPy masked array gets NaN under its mask."""
    x = real_numbers(x, name)
    x = x if isinstance(x, jax.Array) else jax.device_put(x)
    return x.astype(jnp.float32) if x.dtype.itemsize < 4 else x


def as_mask(observed: Any, name: str = "observed") -> jax.Array:
    """A boolean array. What a NumPy masked array hides of it is not observed."""
    observed = gathered(observed)
    if not isinstance(observed, jax.Array):
        observed = jax.device_put(np.asarray(np.ma.filled(observed, False)))
    if observed.dtype != bool:
        raise ArgumentTypeError(f"{name} must be boolean (True = observed), not {observed.dtype}")
    return observed


def masked_table(x: TableLike, observed: MaskLike | None) -> tuple[Matrix, Mask]:
    """The table and its mask, from any of the forms that methods accept."""
    values = as_floats(x)
    if values.ndim != 2 or min(values.shape) < 2:
        raise ArgumentError(
            "x must be a table of at least 2 genotypes by 2 environments, not shape "
            f"{values.shape}; use impute_batch or jax.vmap for a stack"
        )
    values = _whole_on_each_device(values)
    if observed is None:
        return values, _present(values)
    mask = _whole_on_each_device(as_mask(observed))
    same_shape("observed", mask, values)
    return values, outside_masks(x, mask)


@compiled_sooner(brief=True)
def _present(x: Matrix) -> Mask:
    return ~jnp.isnan(x)


def outside_masks(x: Any, observed: jax.Array) -> jax.Array:
    """`observed`, less the cells that `x` masks itself."""
    hidden = masked_cells(x)
    if hidden is None:
        return observed
    return jnp.logical_and(*jnp.broadcast_arrays(observed, ~hidden))


def _whole_on_each_device(table: jax.Array) -> jax.Array:
    """Batches are split across devices; a single table is not."""
    if known(table) and isinstance(table.sharding, jax.NamedSharding):
        return jax.device_put(table, jax.NamedSharding(table.sharding.mesh, jax.P()))
    return table


def complete_table(x: TableLike, name: str = "x") -> Matrix:
    """A table that may have no holes."""
    values, _ = masked_table(x, None)
    if known(values) and not np.isfinite(jax.device_get(values)).all():
        raise ArgumentError(f"{name} must be complete and finite; fill its holes with jaxge.impute")
    return values


def folds(count: int | None, key: Any) -> int | None:
    """A number of random folds, which need a key; None for leave-one-out."""
    if count is not None and key is None:
        raise ArgumentError("key is needed to draw random folds, such as jax.random.key(0)")
    return None if count is None else size("folds", count, 2)


def same_shape(name: str, value: Any, x: jax.Array) -> None:
    """Refuse an array whose shape is not the table's."""
    if np.shape(value) != x.shape:
        raise ArgumentError(f"{name} has shape {np.shape(value)}, but x has shape {x.shape}")


def key(value: Any) -> Any:
    """Refuse a seed where a random key is needed."""
    if np.ndim(value) == 0 and not jnp.issubdtype(
        getattr(value, "dtype", int), jax.dtypes.prng_key
    ):
        raise ArgumentTypeError(f"key must be like jax.random.key(0), not {value!r}")
    return value


def known(value: Any) -> bool:
    """Whether a value can be read now, rather than being traced."""
    return not isinstance(value, jax.core.Tracer)


def number(
    name: str, value: Any, low: float = 0, high: float = np.inf, *, strict: bool = False
) -> None:
    """Refuse anything but one finite number in [low, high], or (low, high) if strict."""
    dtype = value.dtype if isinstance(value, jax.Array) else np.asarray(value).dtype
    if dtype.kind not in "iuf" or np.ndim(value) != 0:
        raise ArgumentError(f"{name} must be a single number, not {value!r}")
    if not known(value):
        return
    read = float(jax.device_get(value))
    if not np.isfinite(read) or not (low < read < high if strict else low <= read <= high):
        if high == np.inf:
            span = f"{'above' if strict else 'at least'} {low:g}"
        else:
            span = f"{'strictly ' if strict else ''}between {low:g} and {high:g}"
        raise ArgumentError(f"{name} must be finite and {span}, not {value}")


def share(name: str, value: Any) -> None:
    """Refuse anything but a number in (0, 1]."""
    number(name, value, 0, strict=True)
    number(name, value, 0, 1)


def whole(name: str, value: Any, low: int = 0) -> None:
    """Refuse anything but a whole number of at least `low`; it may be traced."""
    number(name, value, low)
    if known(value) and jax.device_get(value) % 1:
        raise ArgumentError(f"{name} must be a whole number, not {value}")


def size(name: str, value: Any, low: int = 1) -> int:
    """A whole number that fixes a shape, and so cannot be traced."""
    if not known(value):
        raise ArgumentError(f"{name} fixes a shape, so it must be static under jax.jit")
    whole(name, value, low)
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or False, which chooses a program and so cannot be traced. None is False."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ArgumentError(
            f"{name} must be True or False, and static under jax.jit; not {value!r}"
        )
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> None:
    """Refuse a name that is not among the options."""
    if not isinstance(value, str) or value not in options:
        raise ArgumentError(f"{name} must be one of {', '.join(options)}; not {value!r}")


def _step_factor(name: str, value: Any) -> None:
    number(name, value, 0, strict=True)
    number(name, value, 0, 2)


_OPTIONS: dict[str, Callable[[str, Any], None]] = {
    "rtol": number,
    "atol": number,
    "max_iter": functools.partial(whole, low=1),
    "rank": whole,
    "penalty": number,
    "weight": number,
    "threshold": share,
    "smoothing": functools.partial(number, strict=True),
    "step_factor": _step_factor,
}


def options(given: Mapping[str, Any]) -> None:
    """Check the methods' numeric options, which mean the same wherever they appear."""
    for name, value in given.items():
        if name in _OPTIONS and value is not None:
            _OPTIONS[name](name, value)
