"""Spectral filters: `filter(d, params) -> gains`, for singular values d, largest first.

The low-rank EM multiplies each d by its gain. Gabriel's predictor multiplies each
1/d by it. A filter sees one matrix's values, and `params` is anything.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import numerics, safe_divide
from jaxge.arrays.shapes import Number, PyTree, Scalar, Vectors
from jaxge.core import checks
from jaxge.core.closures import Closure, closure
from jaxge.errors import ArgumentError

Spectrum: TypeAlias = Float[Array, " m"]
Filter: TypeAlias = Callable[[Spectrum, PyTree], Spectrum]


def hard(d: Spectrum, cut: Number) -> Spectrum:
    """1 where d is above the cut, else 0."""
    return (d > cut).astype(d.dtype)


def paper(d: Spectrum, penalty: Number) -> Spectrum:
    """d / (d - penalty) above the penalty, else 0: regularised Gabriel (2023).

    It enlarges the terms that it keeps, and has a pole at d = penalty.
    """
    return safe_divide(d, jnp.where(d > penalty, d - penalty, 0))


def ridge(d: Spectrum, penalty: Number) -> Spectrum:
    """d^2 / (d^2 + penalty)."""
    return safe_divide(d * d, d * d + penalty)


def soft(d: Spectrum, penalty: Number) -> Spectrum:
    """max(1 - penalty / d, 0), the proximal step of the nuclear norm."""
    return safe_divide(jnp.where(d > penalty, d - penalty, 0), d)


class FlexibleParams(NamedTuple):
    """The four numbers of `flexible`. The defaults are a sound start for training."""

    bias: Number | Scalar = 0.0
    slope: Number | Scalar = 2.0
    decay: Number | Scalar = 0.0
    log_ceiling: Number | Scalar = 0.0


@numerics
def flexible(d: Spectrum, params: FlexibleParams) -> Spectrum:
    """exp(log_ceiling) sigmoid(bias + slope log(s) - decay log(m)), s = d^2 / mean(d^2).

    m is the number of singular values. The filter is free of units and aware of size,
    so one set of parameters carries over between trials.
    """
    relative = safe_divide(d * d, jnp.mean(d * d))
    score = params.bias + params.slope * jnp.log(relative + 1e-6) - params.decay * jnp.log(d.size)
    return jnp.exp(params.log_ceiling) * jax.nn.sigmoid(score)


NAMED: dict[str, Filter] = {"paper": paper, "ridge": ridge, "soft": soft, "hard": hard}


def resolve(filter: str | Filter, filter_params: PyTree, penalty: Number) -> tuple[Filter, PyTree]:
    """A filter and its parameters. The one-number filters default to `penalty`."""
    checks.number("penalty", penalty)
    if not callable(filter):
        checks.choice("filter", filter, [*NAMED, "flexible"])
        filter = NAMED.get(filter, flexible)
    if filter_params is None:
        filter_params = FlexibleParams() if filter is flexible else penalty
    return filter, filter_params


def is_named(filter: Filter) -> bool:
    """Whether this is one of the filters that treat each singular value by itself."""
    return any(filter is known for known in NAMED.values())


def is_module(node: Any) -> bool:
    """Whether a node of a pytree is anything but a plain container."""
    return not isinstance(node, dict | list | tuple)


def floats_as(params: PyTree, dtype: Any) -> PyTree:
    """The floats in plain containers as arrays. A module's Python numbers may be structure."""

    def cast(leaf: Any) -> Any:
        is_array = isinstance(leaf, Array | np.ndarray | np.generic)
        floating = jnp.issubdtype(leaf.dtype, jnp.floating) if is_array else isinstance(leaf, float)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(cast, params, is_leaf=is_module)


def traced(
    filter: Filter, params: PyTree, length: int, dtype: Any, used: Array | None = None
) -> tuple[Filter, PyTree]:
    """A filter for spectra of this length, as a static function and a pytree of its numbers.

    If only the first `used` values are not padding, the filter sees those alone.
    """
    if is_named(filter):
        return filter, params
    try:
        inspect.signature(filter).bind(None, None)
        arguments = [floats_as(params, dtype)]
    except TypeError:
        arguments = []  # a module, which holds its own parameters

    def of_first(count: int, d: Spectrum) -> Spectrum:
        gains = filter(d[:count], *arguments)
        if jnp.shape(gains) != (count,):
            raise ArgumentError("filter must return one gain for each singular value")
        return jnp.pad(jnp.asarray(gains, dtype), (0, length - count))

    def gains(d: Spectrum) -> Spectrum:
        if used is None:
            return of_first(length, d)
        branches = [functools.partial(of_first, count + 1) for count in range(length)]
        return lax.switch(used.astype(jnp.int32) - 1, branches, d)

    return _apply, closure(gains, jax.ShapeDtypeStruct((length,), dtype))


def _apply(d: Spectrum, filter: Closure) -> Spectrum:
    return filter(d)


def on_lanes(filter: Filter, d: Vectors, params: PyTree) -> Vectors:
    """Apply a `traced` filter to spectra, and parameters, that end in the same lane axes."""
    if not is_named(filter):
        for _ in range(d.ndim - 1):
            filter = jax.vmap(filter, in_axes=-1, out_axes=-1)
    return filter(d, params)
