"""A user's function as a pytree: a static program, and every number that it reads.

A function that is a static argument of `jit` has what it closes over baked into the first
program compiled, and hides tracers from custom derivatives. So it is traced afresh at each
call instead, and its numbers become arguments.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxge.arrays import lapack, varying
from jaxge.arrays.jax_internals import Recording, record, replay
from jaxge.arrays.shapes import PyTree
from jaxge.core.checks import known
from jaxge.core.fingerprint import Fingerprint, fingerprint


@dataclass(frozen=True)
class Program:
    """Equal to any other that computes the same, so that the two share their compiled code.

    Under a mesh of explicit axes it is traced twice: `on_mesh` for there, and `jaxpr` for
    each device.
    """

    jaxpr: Recording = field(compare=False)
    on_mesh: Recording = field(compare=False)
    fingerprint: Fingerprint
    varies: tuple[bool, ...]
    outputs: jax.tree_util.PyTreeDef

    def run(self, count: int, *arrays: Array) -> list[Array]:
        """Evaluate it on its first `count` arrays as numbers, and the others as arguments."""
        # A zero tangent times an infinite slope is NaN, so constants get no tangent at all.
        numbers = [
            a if varies else lax.stop_gradient(a)
            for a, varies in zip(arrays[:count], self.varies, strict=True)
        ]
        typed = varying.under_explicit_axes() and self.on_mesh is not self.jaxpr
        return replay(self.on_mesh if typed else self.jaxpr, numbers, arrays[count:], typed)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    """A function of arguments whose shapes are fixed."""

    numbers: list[Array]
    program: Program = field(metadata={"static": True})

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Run it. Under `vmap`, its decompositions take one matrix at a time where they must."""
        types = (name.aval.dtype for name in self.program.jaxpr.invars)  # type: ignore[attr-defined]
        flat = [
            a if getattr(a, "dtype", None) == dtype else jnp.asarray(a, dtype)
            for a, dtype in zip(jax.tree.leaves(arguments), types, strict=True)
        ]
        run: Callable[..., list[Array]] = functools.partial(self.program.run, len(self.numbers))
        if self.program.fingerprint.primitives & lapack.DECOMPOSITIONS:
            run = lapack.serial_with_derivative(run)
        found = map(jnp.asarray, run(*self.numbers, *flat))
        return self.program.outputs.unflatten(found)


def closure(function: Callable[..., PyTree], *like: PyTree) -> Closure:
    """Trace `function` on arguments of these shapes and dtypes."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    jaxpr, numbers, outputs = record(function, *shapes)
    on_mesh = jaxpr
    if varying.under_a_mesh():
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            jaxpr, plain, _ = record(function, *shapes)
        if list(map(np.shape, plain)) != list(map(np.shape, numbers)):
            on_mesh = jaxpr
        numbers = plain
    varies = tuple(not known(a) and jnp.issubdtype(a.dtype, jnp.floating) for a in numbers)
    structure = jax.tree.structure(outputs)
    return Closure(numbers, Program(jaxpr, on_mesh, fingerprint(jaxpr), varies, structure))


def as_dtype(tree: PyTree, dtype: Any) -> PyTree:
    """Every number as an array of this dtype. Those of a closure keep their own."""
    return jax.tree.map(
        lambda a: jax.tree.map(jnp.asarray, a) if isinstance(a, Closure) else jnp.asarray(a, dtype),
        tree,
        is_leaf=lambda a: isinstance(a, Closure),
    )
