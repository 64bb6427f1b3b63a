"""A study's settings once traced: what identifies them, and how one block is run."""

import functools
import json
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxge.arrays.shapes import Key
from jaxge.batching.binding import Bound, Method
from jaxge.batching.devices import replicated
from jaxge.core.closures import Closure
from jaxge.core.result import Status
from jaxge.study import format1, identity, scoring
from jaxge.study.scoring import Design, Metric
from jaxge.study.storage import Folder, StudyError
from jaxge.study.tables import Given, Tables


@dataclass(frozen=True)
class Job:
    """Everything that a block's results depend on, but for its place."""

    design: Design
    key: Key
    tables: Tables
    methods: dict[str, Bound]
    own_metrics: dict[str, Closure]
    metrics: dict[str, Metric]
    mesh: Mesh | None

    @functools.cached_property
    def _on_devices(self) -> tuple[Any, ...]:
        lists = list(self.methods.values()), list(self.own_metrics.values())
        return replicated((self.design, self.key, self.tables, *lists), self.mesh)

    def run(self, first: int, size: int) -> tuple[np.ndarray, ...]:
        """The scores, statuses and sweeps of at least `size` masks, from number `first`."""
        design, key, tables, methods, own = self._on_devices
        start = replicated(np.uint32(first), self.mesh)
        drawn = scoring.draw_block(design, key, tables, start, size, self.mesh)
        names = tuple(None if callable(metric) else metric for metric in self.metrics.values())
        # A program for each method, so that one runs while the next is being compiled.
        found = [
            scoring.score_block(one, own, key, tables, drawn, names, self.mesh) for one in methods
        ]
        return tuple(np.stack(part, -3) for part in zip(*jax.device_get(found), strict=True))

    def identity(self, named: dict[str, Method], stored: bool) -> dict[str, Any]:
        """The settings as JSON. If they are to be `stored`, one that cannot be told is refused."""
        own = {
            name: identity.of_function(f"the metric {name!r}", metric, stored)
            for name, metric in self.own_metrics.items()
        }
        return {
            "table": identity.of_tables(self.tables, stored),
            "key": jax.device_get(jax.random.key_data(self.key)).tolist(),
            "methods": [
                [name, identity.of_method(name, method, self.methods[name], stored)]
                for name, method in named.items()
            ],
            "metrics": [[name, own.get(name, metric)] for name, metric in self.metrics.items()],
            "scheme": self.design.scheme
            or [identity.of_function("scheme", scheme, stored) for scheme in self.design.own],
        }

    def as_in_format_1(self, files: Folder, named: dict[str, Method]) -> dict[str, Any]:
        """The settings that format 1 described in another way."""
        methods = format1.describe(list(named.items()))
        stored = files.header()["settings"]["methods"]
        # The command line wrote the default as the stack.
        texts = {
            json.dumps(m).replace('"jaxge.impute"', '"jaxge.stacked_shrinkage"')
            for m in (methods, stored)
        }
        settings = {
            "methods": stored if len(texts) == 1 else methods,
            "metrics": format1.describe(list(self.metrics.items())),
        }
        if isinstance(self.tables, Given):
            x, observed = jax.device_get(self.tables)
            settings["table"] = format1.describe(np.where(observed, x, np.nan))
        return settings

    def check_against(self, files: Folder, count: int, size: int) -> None:
        """Refuse to go on unless a stored block comes out again."""
        stored = next(filter(None, map(files.load, range(0, count, size))), None)
        if stored is None:
            return
        scores, status, _ = (
            a[..., : stored.status.shape[-1]] for a in self.run(stored.first, size)
        )
        # A run that does not converge may magnify rounding errors.
        settled = (stored.status == Status.CONVERGED) & (status == Status.CONVERGED)
        tolerance = 1e-5 if scores.dtype == np.float64 else 1e-2
        same = np.isclose(scores, stored.scores, tolerance, 0, equal_nan=True).all(0)
        same |= (np.abs(scores - stored.scores) < tolerance**2).all(0)
        agreeing = np.where(
            settled.any((1, 2)), (same | ~settled).all((1, 2)), same.mean((1, 2)) > 0.5
        )
        if changed := [
            repr(n) for n, agrees in zip(self.methods, agreeing, strict=True) if not agrees
        ]:
            raise StudyError(
                f"{files.path} holds a study with other methods or metrics; {', '.join(changed)} "
                "no longer gives the scores that are stored. Use another folder"
            )
