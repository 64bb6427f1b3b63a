"""The results of a deletion study, and their summary."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxge.core.result import Status

_SCORED_AGAINST = {
    "signal": "Scored against the noise-free signal (metrics of draws, if any, against the table).",
    "table": "Scored against the table.",
}


class Block(NamedTuple):
    """The results of consecutive masks, starting at mask number `first`."""

    first: int
    scores: Float[np.ndarray, "metrics methods rates masks"]
    status: Int[np.ndarray, "methods rates masks"]
    iterations: Int[np.ndarray, "methods rates masks"]


class SummaryRow(NamedTuple):
    """One metric of one method at one rate.

    Attributes:
        method: The method's name.
        rate: The deletion rate.
        metric: The metric's name.
        mean: Over every mask with a finite score, converged or not.
        sd: Over the same masks.
        scored: Their number.
        masks: The number of masks run.
        unconverged: Runs at the iteration limit or in a cycle.
        failed: Runs that were not finite or not estimable.
    """

    method: str
    rate: float
    metric: str
    mean: float
    sd: float
    scored: int
    masks: int
    unconverged: int
    failed: int


@dataclass(frozen=True)
class Study:
    """What `simulate` returns. Arrays are NumPy, of shape (methods, rates, masks).

    A study in a folder is read only as needed: `summary` and `blocks` use flat memory,
    while `metrics`, `status` and `iterations` load everything. Printing it summarises it.

    Attributes:
        scored_against: `"signal"`, a simulated trial's noise-free values, or `"table"`. The
            metrics of draws (vb, b and tacc) are against the table in either case.
    """

    methods: tuple[str, ...]
    rates: tuple[float, ...]
    metric_names: tuple[str, ...]
    count: int
    blocks: Callable[[], Iterator[Block]] = field(repr=False)
    scored_against: Literal["signal", "table"] = "table"

    @functools.cached_property
    def metrics(self) -> dict[str, Float[np.ndarray, "methods rates masks"]]:
        """Each metric's score on each mask."""
        return dict(zip(self.metric_names, self._joined("scores"), strict=True))

    @functools.cached_property
    def status(self) -> Int[np.ndarray, "methods rates masks"]:
        """The `Status` of each run."""
        return self._joined("status")

    @functools.cached_property
    def iterations(self) -> Int[np.ndarray, "methods rates masks"]:
        """The sweeps of each run."""
        return self._joined("iterations")

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(block, name) for block in self.blocks()], axis=-1)

    def summary(self) -> list[SummaryRow]:
        """One row per method, rate and metric; `pandas.DataFrame` accepts the list."""
        shape = (len(self.metric_names), len(self.methods), len(self.rates))
        scored, mean, squares = np.zeros(shape, int), np.zeros(shape), np.zeros(shape)
        unconverged, failed = np.zeros(shape[1:], int), np.zeros(shape[1:], int)
        for block in self.blocks():
            finite = np.isfinite(block.scores)
            deviation = np.where(finite, block.scores - mean[..., None], 0)
            scored += finite.sum(-1)
            shift = deviation.sum(-1) / np.maximum(scored, 1)
            mean += shift
            squares += np.square(deviation).sum(-1) - scored * shift**2
            unconverged += np.isin(block.status, (Status.ITERATION_LIMIT, Status.CYCLING)).sum(-1)
            failed += np.isin(block.status, (Status.NON_FINITE, Status.NOT_ESTIMABLE)).sum(-1)
        sd = np.sqrt(np.maximum(squares, 0) / np.where(scored > 1, scored - 1, np.nan))
        mean = np.where(scored > 0, mean, np.nan)
        return [
            SummaryRow(
                method,
                rate,
                metric,
                float(mean[k, m, r]),
                float(sd[k, m, r]),
                int(scored[k, m, r]),
                self.count,
                int(unconverged[m, r]),
                int(failed[m, r]),
            )
            for r, rate in enumerate(self.rates)
            for m, method in enumerate(self.methods)
            for k, metric in enumerate(self.metric_names)
        ]

    def __str__(self) -> str:
        cells = [SummaryRow._fields] + [
            tuple(f"{value:.4g}" if isinstance(value, float) else str(value) for value in row)
            for row in self.summary()
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, _SCORED_AGAINST[self.scored_against]])
