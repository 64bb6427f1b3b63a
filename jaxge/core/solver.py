"""The loop's one protocol, a start and a step on a group of lanes, and the wrappers that stop it.

A wrapper takes a `Solver` and returns one. `core/momentum.py` and `core/anderson.py` are two more,
and `arrays/pool.py` runs any of them on a batch.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxge.arrays.lanes import select
from jaxge.arrays.numerics import epsilon
from jaxge.arrays.shapes import LaneFlags, PerLane, PyTree
from jaxge.core.result import Status


class Step(NamedTuple):
    """What one sweep proposes.

    Attributes:
        fit: New values for the holes, or for whatever stands for them.
        memo: Per-lane state for the next sweep. No derivative flows through it.
        distance: What the stop rule tests; by default the largest change of a hole.
    """

    fit: PyTree
    memo: PyTree = ()
    distance: PerLane | None = None


Sweep: TypeAlias = Callable[[PyTree, PyTree], Step]


class Budget(NamedTuple):
    """When each lane stops.

    Attributes:
        bound: At this distance.
        sweeps: Or after this many.
        patience: Or once it has gone this many times as far as so many plain sweeps would.
    """

    bound: PerLane
    sweeps: Array
    patience: float = 1

    def only(self, lanes: LaneFlags) -> "Budget":
        """The same, with no sweeps for the other lanes."""
        return self._replace(sweeps=jnp.where(lanes, self.sweeps, 0))


class State(NamedTuple):
    """Where each lane stands.

    `clock` is about how many plain sweeps would have come as far. `kept` holds what the wrappers
    remember, under their names.
    """

    point: PyTree
    memo: PyTree
    distance: PerLane
    iterations: Array
    clock: PerLane
    status: Array
    done: LaneFlags
    kept: dict[str, PyTree]

    @classmethod
    def at(cls, point: PyTree, memo: PyTree, budget: Budget) -> "State":
        """Before the first sweep."""
        zero, count = jnp.zeros_like(budget.bound), jnp.zeros(budget.bound.shape, jnp.int32)
        return cls(point, memo, zero, count, zero, count, budget.sweeps < 1, {})

    def keeping(self, **more: PyTree) -> "State":
        """With these entries in `kept`."""
        return self._replace(kept=self.kept | more)


class Solver(NamedTuple):
    """A start and a step."""

    start: State
    step: Callable[[State], State]


def sweeping(
    sweep: Sweep, point: PyTree, memo: PyTree, budget: Budget, stops: bool = True
) -> Solver:
    """Repeat `sweep`, which gives its distance. Unless it `stops`, it uses all of its sweeps."""

    def step(state: State) -> State:
        point, memo, distance = sweep(state.point, state.memo)
        assert distance is not None
        met, count, clock = distance <= budget.bound, state.iterations + 1, state.clock + 1
        # The clock is rough, so a run that is well on its way to the bound may go twice as far.
        grace = jnp.where(distance < jnp.sqrt(budget.bound) / 10, 2, 1)
        due = grace * budget.patience * budget.sweeps
        spent = (count >= budget.sweeps) | (clock >= due)
        status = jnp.where(met, Status.CONVERGED, Status.ITERATION_LIMIT).astype(jnp.int32)
        count = jnp.where(spent & ~met, budget.sweeps, count)
        done = (met & stops) | jnp.isnan(distance) | spent
        return State(point, memo, distance, count, clock, status, done, state.kept)

    return Solver(State.at(point, memo, budget), step)


def with_retreat(solver: Solver, budget: Budget) -> Solver:
    """A patient run that does not settle may be running away, so it returns to an earlier point."""
    if not 1 < budget.patience < jnp.inf:
        return solver

    def step(state: State) -> State:
        new = solver.step(state)
        due = select(new.clock <= budget.sweeps / 2, new.point, state.kept["due"])
        lost = new.done & (new.status == Status.ITERATION_LIMIT) & ~jnp.isnan(new.distance)
        return new._replace(point=select(lost, due, new.point)).keeping(due=due)

    return Solver(solver.start.keeping(due=solver.start.point), step)


def by_relative_change(sweep: Sweep) -> Sweep:
    """Test the share by which the distance has changed. The memo is paired with the last one."""

    def relative(point: PyTree, memo: tuple[PyTree, PerLane]) -> Step:
        fit, own, size = sweep(point, memo[0])
        assert size is not None
        return Step(fit, (own, size), jnp.abs(memo[1] - size) / (epsilon(size) + size))

    return relative


def with_cycle_test(
    solver: Solver, apart: Callable[[PyTree, PyTree], PerLane], bound: PerLane
) -> Solver:
    """Also stop on returning to the point seen at the last power of two (Brent 1980)."""

    def step(state: State) -> State:
        new, landmark = solver.step(state), state.kept["landmark"]
        back = apart(landmark, new.point) < jnp.minimum(bound, 1e-3 * new.distance)
        back &= new.status != Status.CONVERGED
        status = jnp.where(back, Status.CYCLING, new.status).astype(jnp.int32)
        at_power = new.iterations & (new.iterations - 1) == 0
        new = new._replace(status=status, done=new.done | back)
        return new.keeping(landmark=jnp.where(at_power, new.point, landmark))

    return Solver(solver.start.keeping(landmark=solver.start.point), step)
