"""Running inside a user's `shard_map`, which types each array by the mesh axes it varies over.

jaxge's own code never crosses devices there, so it needs none of those types. They are taken
off on the way in and put back on the way out, instead of being kept right in every loop.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Axes = frozenset[str]

# The identity, with another type. Unlike `lax.pcast`, its transpose sums nothing.
_retype = Primitive("jaxge_retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(
    lambda aval, axes: aval.update(
        sharding=jax.NamedSharding(jax.sharding.get_abstract_mesh(), aval.sharding.spec),
        manual_axis_type=aval.manual_axis_type.update(varying=axes),
    )
)
ad.deflinear2(_retype, lambda cotangent, x, axes: [retyped(cotangent, axes_of(x.aval))])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, x, axes: [x])


def axes_of(aval: Any) -> Axes:
    """The mesh axes that an array of this type varies over."""
    return frozenset(aval.manual_axis_type.varying)


def retyped(array: Any, axes: Axes = frozenset()) -> Any:
    """The same array, typed as varying over these axes."""
    if not isinstance(array, Array) or axes_of(jax.typeof(array)) == axes:
        return array
    return _retype.bind(array, axes=axes)


def inside_shard_map() -> bool:
    """Whether the code being traced runs once on each device."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def under_a_mesh() -> bool:
    """Whether `jax.set_mesh` is in force, outside any `shard_map`."""
    return not (jax.sharding.get_abstract_mesh().empty or inside_shard_map())


def under_explicit_axes() -> bool:
    """Whether that mesh has axes that show in the arrays' types."""
    return under_a_mesh() and bool(jax.sharding.get_abstract_mesh().explicit_axes)


def is_on_a_mesh(array: Any) -> bool:
    """Whether an array's type ties a program to one side of a `shard_map`."""
    aval = jax.typeof(array)
    return bool(axes_of(aval)) if inside_shard_map() else not aval.sharding.mesh.empty


@contextlib.contextmanager
def off_the_mesh(closed_over: Sequence[Any]) -> Iterator[None]:
    """Trace a program that can then run both on the mesh and on each of its devices.

    An array that a function closes over cannot be swapped for another, so it is given a plain
    type for as long as the trace takes.
    """
    avals = [jax.typeof(array) for array in closed_over]
    no_mesh = jax.sharding.AbstractMesh((), ())
    with (
        contextlib.nullcontext() if inside_shard_map() else jax.sharding.use_abstract_mesh(no_mesh)
    ):
        try:
            for array, aval in zip(closed_over, avals, strict=True):
                array.aval = jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type)
            yield
        finally:
            for array, aval in zip(closed_over, avals, strict=True):
                array.aval = aval


def untyped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` on arrays without such types; its results vary as any argument does."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs)) if inside_shard_map() else []
        axes = Axes().union(*(axes_of(jax.typeof(a)) for a in leaves if isinstance(a, Array)))
        if not axes:
            return function(*args, **kwargs)

        def strip(a: Any) -> Any:
            if not isinstance(a, Array):
                return a
            # A shared argument is cast first, so that its gradient is summed over the devices.
            return retyped(lax.pcast(a, tuple(axes - axes_of(jax.typeof(a))), to="varying"))

        args, kwargs = jax.tree.map(strip, (args, kwargs))
        return jax.tree.map(lambda a: retyped(a, axes), function(*args, **kwargs))

    return run
