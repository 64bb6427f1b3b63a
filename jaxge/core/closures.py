"""A user's function as a pytree: a static program, and every number that it reads.

A function that is a static argument of `jit` has what it closes over baked into the first
program compiled, and hides tracers from custom derivatives. So it is traced afresh at each
call instead, and its numbers become arguments.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays import lapack, varying
from jaxge.arrays.jax_internals import Recording, record, replay
from jaxge.arrays.shapes import PyTree
from jaxge.core.checks import known
from jaxge.core.fingerprint import Fingerprint, fingerprint


@dataclass(frozen=True)
class Program:
    """A traced function. Two that compute the same are equal, and share their compiled code.

    Attributes:
        jaxpr: For no mesh, and so also for each device of one.
        on_mesh: For a mesh of explicit axes, if it was traced under one.
        fingerprint: Of `jaxpr`.
        first_on_mesh: The numbers of `on_mesh` follow those of `jaxpr`, from this place.
        varies: Which numbers may have a derivative.
        outputs: The structure of the result.
    """

    jaxpr: Recording = field(compare=False)
    on_mesh: Recording | None = field(compare=False)
    fingerprint: Fingerprint
    first_on_mesh: int
    varies: tuple[bool, ...]
    outputs: jax.tree_util.PyTreeDef

    def run(self, *arrays: Array) -> list[Array]:
        """Evaluate it on its numbers, followed by its arguments."""
        # A zero tangent times an infinite slope is NaN, so constants get no tangent at all.
        numbers = [
            a if varies else lax.stop_gradient(a)
            for a, varies in zip(arrays, self.varies, strict=False)
        ]
        arguments = arrays[len(numbers) :]
        if self.on_mesh and varying.under_explicit_axes():
            return replay(self.on_mesh, numbers[self.first_on_mesh :], arguments, typed=True)
        return replay(self.jaxpr, numbers[: self.first_on_mesh], arguments, typed=False)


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
        run: Callable[..., list[Array]] = self.program.run
        if self.program.fingerprint.primitives & lapack.DECOMPOSITIONS:
            run = lapack.serial_with_derivative(run)
        leaves = map(jnp.asarray, run(*self.numbers, *flat))
        return self.program.outputs.unflatten(leaves)


def closure(function: Callable[..., PyTree], *like: PyTree) -> Closure:
    """Trace `function` on arguments of these shapes and dtypes."""

    def traced(sharding: jax.NamedSharding | None) -> tuple[Recording, list[Any], PyTree]:
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), like
        )
        try:
            return record(function, *shapes)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            error.add_note("jaxge traces your function: write it in jax.numpy, as for jax.jit.")
            raise

    on_mesh, mesh_numbers = None, list[Any]()
    if varying.under_explicit_axes():
        replicated = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
        on_mesh, mesh_numbers, _ = traced(replicated)
    with varying.off_the_mesh():
        jaxpr, numbers, outputs = traced(None)
    all_numbers = numbers + mesh_numbers
    varies = tuple(not known(a) and jnp.issubdtype(a.dtype, jnp.floating) for a in all_numbers)
    structure = jax.tree.structure(outputs)
    program = Program(jaxpr, on_mesh, fingerprint(jaxpr), len(numbers), varies, structure)
    return Closure(all_numbers, program)


def as_dtype(tree: PyTree, dtype: Any) -> PyTree:
    """Every number as an array of this dtype. Those of a closure keep their own."""
    return jax.tree.map(
        lambda a: jax.tree.map(jnp.asarray, a) if isinstance(a, Closure) else jnp.asarray(a, dtype),
        tree,
        is_leaf=lambda a: isinstance(a, Closure),
    )
