"""Batches that come already split over devices. Each device then works through its own part."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, Mesh

from jaxge.arrays.shapes import PyTree
from jaxge.arrays.varying import inside_shard_map


class Split(NamedTuple):
    """The mesh axes over which the first axis of a batch is split."""

    mesh: Mesh | AbstractMesh
    axes: tuple[str, ...]

    @property
    def size(self) -> int:
        """The number of parts."""
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def on_each_part(self, function: Callable[[PyTree, PyTree], PyTree]) -> Callable[..., PyTree]:
        """`function(shared, items)`, with the items and the results split."""
        explicit = tuple(axis for axis in self.axes if axis in self.mesh.explicit_axes)
        specs = jax.P(), jax.P(self.axes)
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=specs[1], check_vma=False
        )

        def run(shared: PyTree, items: PyTree) -> PyTree:
            if not self.mesh.explicit_axes:
                return mapped(shared, items)
            whole, split = (
                jax.NamedSharding(self.mesh, spec) for spec in (jax.P(), jax.P(explicit or None))
            )
            return mapped(jax.reshard(shared, whole), jax.reshard(items, split))

        return run


def split_of(batch: PyTree, guess: bool = True) -> Split | None:
    """How these arrays are split, if they are.

    Inside `jit`, the types show only explicit axes. With `guess`, a batch that lies on a mesh of
    automatic axes is taken to be split over all of them.
    """
    if inside_shard_map():
        return None
    for array in jax.tree.leaves(batch):
        traced = isinstance(array, jax.core.Tracer)
        sharding = jax.typeof(array).sharding if traced else getattr(array, "sharding", None)
        if not isinstance(sharding, jax.NamedSharding) or sharding.mesh.empty:
            continue
        axes = sharding.spec[0] if len(sharding.spec) else None
        if not axes and traced and guess and not sharding.mesh.explicit_axes:
            axes = sharding.mesh.axis_names
        split = Split(sharding.mesh, (axes,) if isinstance(axes, str) else tuple(axes or ()))
        if split.axes and len(array) % split.size == 0:
            return split
    return None


def partwise(rule: Callable[..., PyTree], batched: PyTree, given: PyTree, guess: bool) -> PyTree:
    """For the rule of a `custom_vmap`: `rule(given)`, on each device's part of the batch."""
    flags, (leaves, structure) = jax.tree.leaves(batched), jax.tree.flatten(given)
    shared, items = (
        [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag == wanted]
        for wanted in (False, True)
    )

    def joined(shared: list[Array], items: list[Array]) -> PyTree:
        sources = iter(shared), iter(items)
        return rule(jax.tree.unflatten(structure, [next(sources[flag]) for flag in flags]))

    split = split_of(items, guess)
    return split.on_each_part(joined)(shared, items) if split else rule(given)


def sequential(function: Callable[..., Any], only_on_a_cpu: bool = False) -> Callable[..., Any]:
    """Make `vmap` call `function` in a loop, one item at a time.

    With `only_on_a_cpu`, the choice waits until the program is lowered for its device.
    """
    # The lambda hides default arguments, which would otherwise be traced.
    looped = custom_vmap(lambda *arrays: function(*arrays))

    @looped.def_vmap
    def in_a_loop(size: int, batched: list[PyTree], *arrays: PyTree) -> tuple[PyTree, PyTree]:
        flags = tuple(batched)

        def each(given: tuple) -> PyTree:
            def one(call: Callable[..., Any], items: tuple) -> PyTree:
                return call(
                    *jax.tree.map(lambda flag, a, item: item if flag else a, flags, given, items)
                )

            items = jax.tree.map(lambda flag, a: a if flag else None, flags, given)
            in_turn = functools.partial(lax.map, functools.partial(one, looped))
            if not only_on_a_cpu:
                return in_turn(items)
            at_once = jax.vmap(functools.partial(one, function))
            return lax.platform_dependent(items, cpu=in_turn, default=at_once)

        outputs = partwise(each, flags, arrays, guess=False)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return looped
