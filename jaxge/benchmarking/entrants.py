"""Running one method on a benchmark's masks, whether or not JAX can trace it."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Key
from jaxge.batching import chunks
from jaxge.batching.binding import Bound, Method, bind, takes, unwrapped
from jaxge.batching.devices import replicated
from jaxge.benchmarking.protocol import Task
from jaxge.core.fingerprint import array_text
from jaxge.core.method import about
from jaxge.core.result import completed_table
from jaxge.methods import catalogue
from jaxge.study import identity


class Answers(NamedTuple):
    """A method's tables, their standard errors (NaN if it gives none), and its flags."""

    completed: Float[Any, "*masks n p"]
    std_error: Float[Any, "*masks n p"]
    converged: Bool[Any, "*masks"]


def estimated_seconds(method: Method, tasks: list[Task]) -> float:
    """The order of magnitude for a built-in method that iterates; 0 for any other."""
    function, options = unwrapped(method)
    if not about(function) or function.__name__ == "additive":
        return 0
    name = catalogue.canonical(function.__name__)
    if name in catalogue.SHRINKAGE:
        return 0
    most = options.get("max_iter") or options.get("sweeps")
    return sum(
        len(task.kept) * catalogue.seconds(name, task.kept.shape[1:], (~task.kept[0]).sum(), most)
        for task in tasks
    )


class Entrant:
    """A method, ready for the tables of one trial.

    It is batched over the devices if it can be traced. If not, as for one in NumPy or
    scikit-learn, it is called on one NumPy table at a time.
    """

    def __init__(
        self, name: str, method: Method, key: Key, tasks: list[Task], mesh: Mesh | None
    ) -> None:
        self.name, self.method, self.mesh, self.tasks = name, method, mesh, tasks
        task = tasks[0]
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        self.keys = {"key": jax.random.split(key, len(task.kept))} if takes(method, "key") else {}
        self.program: Any = None
        self.bound: Bound | None = None
        like = jax.ShapeDtypeStruct(task.kept.shape[1:], self.dtype)
        try:
            self.bound = bind(method, {}, like, self._answers, **dict.fromkeys(self.keys, key))
        except Exception:  # the plain call raises it again, unless tracing was the cause
            self._one_by_one(task, 1)

    def identity(self) -> dict[str, Any]:
        """What tells it from another method: its program, or else one answer to each task."""
        if self.bound and not self.bound.run.program.fingerprint.opaque:
            return identity.of_method(self.name, self.method, self.bound, True)
        answers = [self._one_by_one(task, 1)[:2] for task in self.tasks]
        return {"answers": array_text(np.array(answers, np.float32))}

    def run(self, task: Task) -> tuple[Answers, float]:
        """Its answers for the masks that differ, and the seconds for one table, once compiled."""
        if self.bound is None:
            began, answers = time.perf_counter(), self._one_by_one(task, task.distinct)
            return answers, (time.perf_counter() - began) / task.distinct
        given = replicated((self.bound, (self._seen(task), task.kept, self.keys)), self.mesh)
        self.program = self.program or _batched.lower(*given, self.mesh).compile()  # type: ignore[attr-defined]
        began, answers = time.perf_counter(), jax.device_get(self.program(*given))
        seconds = (time.perf_counter() - began) / len(task.kept)
        return jax.tree.map(lambda a: a[: task.distinct], answers), seconds

    def _seen(self, task: Task) -> np.ndarray:
        """The hidden values are wiped, so that no method can read them."""
        return np.where(task.kept, task.truth, np.nan).astype(self.dtype)

    def _one_by_one(self, task: Task, count: int) -> Answers:
        def one(k: int, x: np.ndarray) -> Answers:
            keys = {name: keys[k] for name, keys in self.keys.items()}
            return self._answers(self.method(x, task.kept[k].copy(), **keys), np)

        answers = [one(*pair) for pair in enumerate(self._seen(task)[:count])]
        return Answers(*map(np.stack, zip(*answers, strict=True)))

    def _answers(self, result: Any, xp: Any = jnp) -> Answers:
        shape = self.tasks[0].kept.shape[1:]
        completed = completed_table(result, shape, f"methods: {self.name!r}")
        std_error = getattr(result, "std_error", None)
        return Answers(
            xp.asarray(completed),
            xp.broadcast_to(xp.asarray(np.nan if std_error is None else std_error), shape),
            xp.asarray(getattr(result, "converged", True)),
        )


@compiled("mesh")
def _batched(bound: Bound, items: tuple[Array, Array, dict], mesh: Mesh | None) -> Answers:
    def one(bound: Bound, item: tuple[Array, Array, dict]) -> Answers:
        return bound.given(**item[2])(*item[:2])

    return chunks.map_padded(one, bound, items, bound.chunk(items[0][0].size), mesh)
