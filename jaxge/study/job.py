"""A study's settings once traced: what identifies them, and how one block is run."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxge.batching.binding import Bound, Method
from jaxge.batching.devices import replicated
from jaxge.core.closures import Closure
from jaxge.study import identity, scoring
from jaxge.study.scoring import Design, Metric, Scheme
from jaxge.study.streams import Streams
from jaxge.study.tables import Tables


@dataclass(frozen=True)
class Job:
    """Everything that a block's results depend on, but for its place."""

    design: Design
    streams: Streams
    tables: Tables
    methods: dict[str, Bound]
    own_metrics: dict[str, Closure]
    metrics: dict[str, Metric]
    mesh: Mesh | None

    @functools.cached_property
    def _on_devices(self) -> tuple[Any, ...]:
        lists = list(self.methods.values()), list(self.own_metrics.values())
        return replicated((self.design, self.streams, self.tables, *lists), self.mesh)

    def run(self, first: int, size: int) -> tuple[np.ndarray, ...]:
        """The scores, statuses and sweeps of `size` masks, from number `first`."""
        design, streams, tables, methods, user_metrics = self._on_devices
        start = replicated(np.uint32(first), self.mesh)
        drawn = scoring.draw_block(design, streams, tables, start, size, self.mesh)
        names = tuple(None if callable(metric) else metric for metric in self.metrics.values())
        # A program for each method, so that one runs while the next is being compiled.
        by_method = [
            scoring.score_block(one, user_metrics, streams, tables, drawn, names, self.mesh)
            for one in methods
        ]
        parts = zip(*jax.device_get(by_method), strict=True)
        return tuple(np.stack(part, -3)[..., :size] for part in parts)

    def identity(
        self, named: dict[str, Method], scheme: Scheme, for_a_folder: bool
    ) -> dict[str, Any]:
        """The settings as JSON. If they are `for_a_folder`, an unrecognisable one is refused."""
        described = {
            name: identity.of_library_function(self.metrics[name])
            or identity.of_function(f"the metric {name!r}", metric, for_a_folder)
            for name, metric in self.own_metrics.items()
        }
        return {
            "table": identity.of_tables(self.tables, for_a_folder),
            "scored_against": "signal" if self.tables.has_signal else "table",
            "key": jax.device_get(jax.random.key_data(self.streams.key)).tolist(),
            "methods": [
                [name, identity.of_method(name, method, self.methods[name], for_a_folder)]
                for name, method in named.items()
            ],
            "metrics": [
                [name, described.get(name, metric)] for name, metric in self.metrics.items()
            ],
            "scheme": self.design.scheme
            or identity.of_library_function(scheme)
            or [
                identity.of_function("scheme", each, for_a_folder)
                for each in self.design.at_each_rate
            ],
        }
