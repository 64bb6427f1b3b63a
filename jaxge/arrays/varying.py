"""Running inside a user's `shard_map`, which types each array by the mesh axes it varies over.

jaxge's own code never crosses devices there, so it needs none of those types. They are taken
off on the way in and put back on the way out, instead of being kept right in every loop.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxge.arrays.jax_internals import Axes, axes_of, retyped


def inside_shard_map() -> bool:
    """Whether the code being traced runs once on each device."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def under_a_mesh() -> bool:
    """Whether `jax.set_mesh` is in force, outside any `shard_map`."""
    return not (jax.sharding.get_abstract_mesh().empty or inside_shard_map())


def under_explicit_axes() -> bool:
    """Whether `jax.set_mesh` has set a mesh whose axes show in the arrays' types."""
    return under_a_mesh() and bool(jax.sharding.get_abstract_mesh().explicit_axes)


def off_the_mesh() -> contextlib.AbstractContextManager[Any]:
    """A context that hides the mesh, so that a program traced in it can run on each device."""
    no_mesh = jax.sharding.AbstractMesh((), ())
    return jax.sharding.use_abstract_mesh(no_mesh) if under_a_mesh() else contextlib.nullcontext()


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
