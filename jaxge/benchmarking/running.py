"""`benchmark`: any methods, on the same trials and holes."""

import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm.auto import tqdm

from jaxge.arrays.shapes import Key
from jaxge.batching.binding import Method
from jaxge.batching.devices import default_mesh, driver
from jaxge.benchmarking import protocol
from jaxge.benchmarking.entrants import Answers, Entrant, estimated_seconds
from jaxge.benchmarking.folder import Entry
from jaxge.benchmarking.results import Benchmark
from jaxge.benchmarking.scores import Tally
from jaxge.core import checks
from jaxge.core.fingerprint import array_text
from jaxge.methods.additive import additive
from jaxge.study.simulation import named_methods
from jaxge.study.storage import digest
from jaxge.study.truth import new_key


@driver
def benchmark(
    key: Key,
    methods: Method | Sequence[Method] | Mapping[str, Method],
    trials: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    budget: float | None = 60,
    folder: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    progress: bool | Callable[[int], object] = True,
) -> Benchmark:
    """Score methods under one fixed protocol: holes at random, and holes like the real ones.

    Every method sees the same masks, and never the hidden values. The masks depend only on the key
    and the trial's name and table. So that real and simulated trials compare, scores are against
    the noisy table even where there is a signal; only `trend_error` uses that. `simulate` scores
    against the signal.

    Args:
        key: A random key.
        methods: Functions `(x, observed)`, or names mapped to them; give options with
            `functools.partial`. Each returns a table, or something with `.completed` and perhaps
            `.std_error`. One that JAX cannot trace is called on NumPy arrays.
        trials: By default those of `jaxge.datasets` and four simulated programmes. A list of some
            of their names; or names mapped to your own tables, or to functions `key -> table`.
            The public trials are downloaded on first use, unless `JAXGE_DATA` names their folder.
        budget: Leave a published method out of a trial on which it would take more than about
            these seconds, by an estimate from the table's shape. None leaves nothing out.
        folder: Save each method's scores on each trial here, and use those already there. More
            methods and trials can be added to it.
        mesh: The devices to use; by default all local ones.
        progress: Whether to show a bar on a terminal, or a function to call with 1 for each
            method on each trial.

    Examples:
        >>> import jax, jaxge
        >>> scores = jaxge.benchmark(jax.random.key(0), [jaxge.additive], ["programme 76x18"])
        >>> scores.to_frame()[["holes", "relative_error"]].values.tolist()
        [['programme', 1.0], ['random', 1.0]]
    """
    named, sources = named_methods(methods), protocol.named_trials(trials)
    if budget is not None:
        checks.number("budget", budget)
    rows: list[dict[str, Any]] = []
    shown = None if progress is True else True
    with tqdm(total=len(named) * len(sources), desc="benchmark", leave=False, disable=shown) as bar:
        for trial, source in sources.items():
            contest = _Contest(key, trial, protocol.tasks(key, trial, source), default_mesh(mesh))
            for name, method in named.items():
                rows += contest.rows(str(name), method, budget, folder)
                (progress if callable(progress) else bar.update)(1)
    return Benchmark(tuple(rows), protocol.VERSION)


@dataclass(frozen=True)
class _Contest:
    """The methods on one trial."""

    key: Key
    trial: str
    tasks: list[protocol.Task]
    mesh: Mesh | None

    def rows(self, name: str, method: Method, budget: float | None, folder: Any) -> Iterator[dict]:
        slow = budget is not None and estimated_seconds(method, self.tasks) > budget
        tallies = {} if slow else self._tallies(name, method, folder)
        for task in self.tasks:
            figures = {"masks": 0} if slow else tallies[task.holes].figures()
            yield {"method": name, "trial": self.trial, "holes": task.holes, **figures}

    def _entrant(self, name: str, method: Method) -> Entrant:
        key = new_key(protocol.stream_of(self.key, self.trial, "method"))
        return Entrant(name, method, key, self.tasks, self.mesh)

    @functools.cached_property
    def _additive(self) -> list[Answers]:
        entrant = self._entrant("additive", additive)
        return [entrant.run(task)[0] for task in self.tasks]

    @functools.cached_property
    def _table(self) -> str:
        return digest([[array_text(task.truth), array_text(task.kept)] for task in self.tasks])

    def _tallies(self, name: str, method: Method, folder: Any) -> dict[str, Tally]:
        entrant, entry = self._entrant(name, method), None
        if folder is not None:
            settings = {"method": name, "trial": self.trial, "protocol": protocol.VERSION}
            settings |= {"key": array_text(jax.random.key_data(self.key))}
            settings |= {"precision": np.dtype(entrant.dtype).name}
            entry = Entry(folder, settings, {"table": self._table, "function": entrant.identity()})
            if saved := entry.load():
                return saved
        with np.errstate(over="ignore", invalid="ignore"):
            tallies = {
                task.holes: Tally.of(task, *entrant.run(task), baseline)
                for task, baseline in zip(self.tasks, self._additive, strict=True)
            }
        if entry:
            entry.save(tallies)
        return tallies
