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
from jax.extend.core import Jaxpr, Literal, Var

from jaxge.arrays import lapack
from jaxge.arrays.shapes import PyTree
from jaxge.core.checks import known
from jaxge.core.fingerprint import Fingerprint, fingerprint


@dataclass(frozen=True)
class Program:
    """Equal to any other that computes the same, so that the two share their compiled code."""

    jaxpr: Jaxpr = field(compare=False)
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
        return jax.core.eval_jaxpr(self.jaxpr, numbers, *arrays[count:])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    """A function of arguments whose shapes are fixed."""

    numbers: list[Array]
    program: Program = field(metadata={"static": True})

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Run it. Under `vmap`, its decompositions take one matrix at a time where they must."""
        run: Callable[..., list[Array]] = functools.partial(self.program.run, len(self.numbers))
        if self.program.fingerprint.primitives & lapack.DECOMPOSITIONS:
            run = lapack.serial_with_derivative(run)
        return self.program.outputs.unflatten(run(*self.numbers, *jax.tree.leaves(arguments)))

    @property
    def outline(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        avals = (out.aval for out in self.program.jaxpr.outvars)
        return self.program.outputs.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)  # type: ignore[attr-defined]


def closure(function: Callable[..., PyTree], *like: PyTree) -> Closure:
    """Trace `function` on arguments of these shapes and dtypes."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    # The new lambda keeps JAX from reusing an earlier trace of the same function.
    closed, outline = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*shapes)
    names, numbers = list(closed.jaxpr.constvars), list(closed.consts)

    def hoisted(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        names.append(Var(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return names[-1]

    equations = [each.replace(invars=list(map(hoisted, each.invars))) for each in closed.jaxpr.eqns]
    jaxpr = closed.jaxpr.replace(constvars=names, eqns=equations)
    varies = tuple(not known(a) and jnp.issubdtype(a.dtype, jnp.floating) for a in numbers)
    return Closure(numbers, Program(jaxpr, fingerprint(jaxpr), varies, jax.tree.structure(outline)))


def as_dtype(tree: PyTree, dtype: Any) -> PyTree:
    """Every number as an array of this dtype. Those of a closure keep their own."""
    return jax.tree.map(
        lambda a: jax.tree.map(jnp.asarray, a) if isinstance(a, Closure) else jnp.asarray(a, dtype),
        tree,
        is_leaf=lambda a: isinstance(a, Closure),
    )
