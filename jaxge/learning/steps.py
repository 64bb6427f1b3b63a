"""A training on the devices: one step on a batch, and the scores of held-out batches."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jaxge.arrays.lanes import select
from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Flag, Scalar
from jaxge.batching import chunks
from jaxge.core.closures import Closure, closure
from jaxge.kernels.descent import update
from jaxge.learning.examples import Example, Shape
from jaxge.learning.loss import Scores


class Training(NamedTuple):
    """The parameters' floats, the optimiser's state, and the floats before the last step."""

    floats: list[Array]
    state: optax.OptState
    before: list[Array]


@compiled("mesh")
def scores(objective: Closure, floats: list[Array], batch: Example, mesh: Mesh | None) -> Scores:
    """Of each example. The devices share the batch."""

    def one(shared: tuple[Closure, list[Array]], example: Example) -> Scores:
        return shared[0](shared[1], example)

    return chunks.map_batch(one, (objective, floats), batch, len(batch.table), mesh)


@compiled("optimiser", "mesh")
def step(
    objective: Closure,
    training: Training,
    batch: Example,
    optimiser: optax.GradientTransformation,
    mesh: Mesh | None,
) -> tuple[Training, Scalar, Flag]:
    """One step, the loss before it, and whether it was taken: one that is not finite is not.

    If the loss itself is not finite, the last step is taken back too, since it may be the cause.
    """
    floats, state, before = training
    moved = update(
        lambda a: scores(objective, a, batch, mesh).loss.mean(), floats, state, optimiser
    )
    taken = moved.finite & jnp.isfinite(optax.tree.sum(moved.params))
    back = Training(select(jnp.isfinite(moved.loss), floats, before), state, before)
    return select(taken, Training(moved.params, moved.state, floats), back), moved.loss, taken


@dataclass(frozen=True)
class Objective:
    """A model and its loss, traced once for each shape of table."""

    score: Callable[[list[Array], Example], Scores]
    start: list[Array]
    mesh: Mesh | None
    _traced: dict[Shape, Closure] = field(default_factory=dict)

    def traced(self, shape: Shape, dtype: np.dtype) -> Closure:
        """For one example of this shape."""
        if shape not in self._traced:
            like = Example._make([jax.ShapeDtypeStruct(shape, dtype)] * len(Example._fields))
            self._traced[shape] = closure(self.score, self.start, like)
        return self._traced[shape]

    def on(self, batch: Example) -> Closure:
        """For the examples of this batch."""
        return self.traced(batch.table.shape[1:], batch.table.dtype)  # type: ignore[arg-type]

    def held_out(self, floats: list[Array], sources: list[list[Example]]) -> tuple[float, float]:
        """The mean loss, and the geometric mean of each source's error over the additive fit's."""

        def of_source(batches: list[Example]) -> tuple[float, float]:
            score = functools.partial(scores, floats=floats, mesh=self.mesh)
            parts = [jax.device_get(score(self.on(batch), batch=batch)) for batch in batches]
            loss, error, additive_error = np.concatenate(parts, 1, dtype=float).mean(1)
            return loss, np.log(error / additive_error) / 2

        loss, log_ratio = np.mean(list(map(of_source, sources)), 0)
        return float(loss), float(np.exp(log_ratio))
