"""A device's answers against the CPU's float64, and its speed, on simulated trials."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxge.batching.binding import Method
from jaxge.batching.impute import impute_batch
from jaxge.study.synthetic import synthetic_trial

SMALL = (20, 7)
COMPARED = 128
UNOPTIMISED = {"xla_backend_optimization_level": 0}
# Values are in sds of the table, and gradients relative to their length. Converged runs on a CPU
# keep within a fifth of each.
_TOLERANCES = {"float32": 5e-3, "float64": 1e-5, "gradient": 5e-2}
# A mask may have two fixed points, between which rounding chooses.
_LEAST_AGREEING = 0.98
# A program is run again until this many seconds are spent, at most so many times.
_ENOUGH_SECONDS, _MOST_RUNS = 0.5, 5


class Answers(NamedTuple):
    """A method's results under each mask, and perhaps the gradient of its holes' squares."""

    completed: Float[np.ndarray, "masks n p"]
    converged: Bool[np.ndarray, " masks"]
    gradient: Float[np.ndarray, "masks n p"] | None = None


class Agreement(NamedTuple):
    """Over the masks on which the CPU converges. It passes if there are any, and 98% agree."""

    compared: int
    agreeing: int
    median_gap: float
    passed: bool


def describe() -> str:
    """The default devices, in words."""
    return f"{jax.local_device_count()} x {jax.devices()[0].device_kind}, jax {jax.__version__}"


def table(shape: tuple[int, int]) -> Float[np.ndarray, "n p"]:
    """A simulated trial in float32, so that both precisions hold it exactly."""
    with jax.enable_x64(False), jax.default_device("cpu"):
        return np.asarray(synthetic_trial(jax.random.key(0), *shape).table)


def masks(shape: tuple[int, int], count: int) -> Bool[np.ndarray, "count n p"]:
    """Each hides about a fifth. A larger count begins with the same ones."""
    return np.random.default_rng(0).random((count, *shape), np.float32) > 0.2


class Program:
    """`function(shared, items)`, traced now and compiled on demand, which any thread may do."""

    def __init__(
        self, function: Callable[..., Any], shared: Any, items: Any, devices: Sequence[Any]
    ) -> None:
        mesh = jax.sharding.Mesh(np.array(devices), ("batch",))
        self.count, self.compile_seconds = len(items), 0.0
        self._compiled: Any = None
        with jax.enable_x64(shared.dtype == np.float64), jax.default_device(devices[0]):
            self._arguments = jax.device_put((shared, items), jax.NamedSharding(mesh, jax.P()))
            self.lowered = jax.jit(functools.partial(function, mesh=mesh)).lower(*self._arguments)

    def compiled(self, **options: Any) -> "Program":
        """Itself, ready to run. The options are XLA's."""
        if self._compiled is None:
            start = time.perf_counter()
            self._compiled = self.lowered.compile(options)
            self.compile_seconds = time.perf_counter() - start
        return self

    def run(self) -> tuple[Any, float]:
        """The results for the first items, in NumPy, and how many items it takes a second."""
        program, times = self.compiled()._compiled, list[float]()
        with jax.enable_x64(self._arguments[0].dtype == np.float64):
            while sum(times) < _ENOUGH_SECONDS and len(times) < _MOST_RUNS:
                start = time.perf_counter()
                results = jax.block_until_ready(program(*self._arguments))
                times.append(time.perf_counter() - start)
        first = jax.tree.map(lambda a: np.asarray(a)[:COMPARED].copy(), results)
        return first, self.count / min(times)


def batch(
    method: Method, x: np.ndarray, count: int, devices: Sequence[Any], gradient: bool = False
) -> Program:
    """The method on this table under so many masks. Its results are `Answers`."""

    def answers(x: Array, observed: Array, mesh: Any) -> Answers:
        result = impute_batch(method, x, observed, mesh=mesh)
        return Answers(result.completed, result.converged)

    def with_gradient(x: Array, observed: Array, mesh: Any) -> Answers:
        def squares(stack: Array) -> tuple[Array, Answers]:
            found = answers(stack, observed, mesh)
            return jnp.square(jnp.where(observed, 0, found.completed - x.mean())).sum(), found

        slopes, found = jax.grad(squares, has_aux=True)(jnp.broadcast_to(x, observed.shape))
        return found._replace(gradient=slopes)  # type: ignore[arg-type]

    return Program(with_gradient if gradient else answers, x, masks(x.shape, count), devices)


def reference(method: Method, x: np.ndarray, count: int, gradient: bool = False) -> Answers:
    """The CPU's answers in float64."""
    program = batch(method, x.astype(float), count, jax.devices("cpu")[:1], gradient)
    # Unoptimised, which is sooner for so few masks, and shares less with what it is to check.
    return program.compiled(**UNOPTIMISED).run()[0]


def agreement(found: Answers, expected: Answers, x: np.ndarray) -> Agreement:
    """Of the gradients if `found` has them, and otherwise of the values."""
    if found.gradient is None:
        gaps = np.abs(found.completed - expected.completed).max((1, 2)) / x.std()
        tolerance = _TOLERANCES[found.completed.dtype.name]
    else:
        assert expected.gradient is not None
        gap, size = np.linalg.norm(
            [found.gradient - expected.gradient, expected.gradient], axis=(2, 3)
        )
        gaps, tolerance = gap / size, _TOLERANCES["gradient"]
    gaps = gaps[expected.converged]
    agreeing, median = int((gaps <= tolerance).sum()), np.median(gaps) if len(gaps) else np.nan
    passed = agreeing >= max(_LEAST_AGREEING * len(gaps), 1)
    return Agreement(len(gaps), agreeing, float(median), passed)
