"""The JAX settings under which jaxge's own code is traced."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.placement import placed, platform
from jaxge.arrays.varying import untyped

P = ParamSpec("P")
R = TypeVar("R")


def numerics(function: Callable[P, R]) -> Callable[P, R]:
    """Trace with full-precision products and NumPy's broadcasting.

    Accelerators otherwise multiply float32 in fewer bits, and a caller's strict
    promotion modes would reject the broadcasting of per-lane numbers.
    """

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> R:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return traced


def compiled(*static: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`jax.jit` under `numerics`, with the named arguments static."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        jitted = jax.jit(numerics(untyped(function)), static_argnames=static)
        run = placed(jitted)
        run.lower = jitted.lower  # type: ignore[attr-defined]
        return cast(Callable[P, R], run)

    return decorate


def compiled_sooner(
    *static: str, brief: bool = False
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`compiled`, for a long program whose time goes into matrix products.

    XLA's older CPU emitters compile it in half the time, and it runs as fast. Only a call that
    no transformation encloses may choose them, and later versions of XLA lack them.
    A `brief` run is not optimised either: it compiles three times as soon, and runs up to
    eight times as long.
    """
    options = sooner_options() | ({"xla_backend_optimization_level": 0} if brief else {})

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        usual = compiled(*static)(function)
        sooner = jax.jit(
            numerics(untyped(function)),
            static_argnames=static,
            compiler_options=options,
        )

        @functools.wraps(function)
        def run(*args: P.args, **kwargs: P.kwargs) -> R:
            return (sooner if options and bare_call((args, kwargs)) else usual)(*args, **kwargs)

        return placed(run)

    return decorate


def sooner_options() -> dict[str, Any]:
    """For XLA's older CPU emitters, in the versions that have them."""
    return {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}


def bare_call(arguments: Any) -> bool:
    """Whether a call with these arguments runs on a CPU, inside no transformation."""
    leaves = jax.tree.leaves((arguments, _anything()))
    enclosed = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return not enclosed and platform() == "cpu"


# Inside `jit` this returns a tracer, even if the caller's own arguments are constants.
_anything = jax.jit(lambda: 0)


def epsilon(x: Array) -> float:
    """The rounding unit of an array's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def safe_divide(top: Array | float, bottom: Array) -> Array:
    """The quotient, or 0 (with a zero derivative) where the divisor is 0."""
    xp = namespace(top, bottom)
    zero = bottom == 0
    return xp.where(zero, 0, top / xp.where(zero, 1, bottom))


def safe_sqrt(x: Array) -> Array:
    """The root, or 0 (with a zero derivative) where the argument is not positive."""
    xp = namespace(x)
    flat = x <= 0
    return xp.where(flat, 0, xp.sqrt(xp.where(flat, 1, x)))


def axis_index(like: Array, axis: int = 0) -> Array:
    """0, 1, 2, ... along one axis, shaped to broadcast against `like`."""
    xp = namespace(like)
    shape = [1] * like.ndim
    shape[axis] = like.shape[axis]
    return xp.arange(like.shape[axis], dtype=xp.int32).reshape(shape)
