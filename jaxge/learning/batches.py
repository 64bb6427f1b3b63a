"""The batches of a training. Each depends only on the key and its number, so a run can resume."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxge.arrays.shapes import Key
from jaxge.core import checks
from jaxge.errors import ArgumentError
from jaxge.learning import examples
from jaxge.learning.examples import Example, Shape
from jaxge.learning.sources import Source
from jaxge.study import masks
from jaxge.study.scoring import Scheme
from jaxge.study.truth import Truth, jitted_if_possible, new_key, stream

# The cells of a step, with which the shipped network was trained; and ten steps' worth to check on.
_BATCH_CELLS, _HELD_OUT_BATCHES = 4000, 10
# How often holes are drawn again when they leave nothing to predict.
_TRIES = 200
# The independent streams of a training's key.
ASIDE, _HELD_OUT, _STEPS = range(3)


@dataclass(frozen=True)
class Batches:
    """Examples from the sources.

    Attributes:
        key: The training's.
        sources: All of them.
        aside: The places of those that are held out.
        scheme: How cells are hidden; None for a programme's own holes, or else a mixture.
        rate: For the scheme.
        size: Tables in a batch; None to follow their shape.
        in_parts: Whether tables are cut, padded and standardised.
        with_signal: Whether a simulated trial's signal is the target.
        dtype: Of the batches.
    """

    key: Key
    sources: Sequence[Source]
    aside: Sequence[int]
    scheme: Scheme | None
    rate: float
    size: int | None
    in_parts: bool
    with_signal: bool
    dtype: Any
    _schemes: dict[Shape, Callable[..., Any]] = field(default_factory=dict)
    _prepared: dict[int, Example] = field(default_factory=dict)

    @functools.cached_property
    def taught(self) -> list[Source]:
        """The sources that are trained on."""
        return [source for k, source in enumerate(self.sources) if k not in self.aside]

    def prepare(self, number: int) -> None:
        """Make a step's batch ahead of its use."""
        self._prepared[number] = self.at_step(number)

    def at_step(self, number: int) -> Example:
        """Tables of one shape, from sources that are all equally likely."""
        if number in self._prepared:
            return self._prepared.pop(number)
        rng = stream(self.key, _STEPS, number)
        shape = self.taught[rng.integers(len(self.taught))].shape
        return self._batch(rng, [source for source in self.taught if source.shape == shape])

    @functools.cached_property
    def held_out(self) -> list[list[Example]]:
        """For each source that is checked on, batches that stay the same throughout."""
        generators = [source for source in self.taught if not source.given]
        checked = [*(self.sources[k] for k in self.aside), *generators] or self.taught
        distinct = {source.name: source for source in checked}.values()
        rng, count = stream(self.key, _HELD_OUT), max(1, _HELD_OUT_BATCHES // len(distinct))
        return [[self._batch(rng, [source]) for _ in range(count)] for source in distinct]

    def _batch(self, rng: np.random.Generator, alike: list[Source]) -> Example:
        shape = alike[0].shape
        # An even number, which two devices can share.
        size = self.size or 2 * max(1, round(_BATCH_CELLS / math.prod(shape) / 2))
        made = [self._example(rng, alike[k]) for k in rng.integers(len(alike), size=size)]
        return examples.stacked(made, shape, self.dtype)

    def _example(self, rng: np.random.Generator, source: Source) -> Example:
        for _ in range(_TRIES):
            trial = source.make(rng)
            trial = trial if self.with_signal else trial._replace(signal=None)
            if self.scheme is not None:
                trial = trial._replace(grown=self._kept(rng, trial))
            example = (
                examples.padded_part(rng, trial, source.shape)
                if self.in_parts
                else examples.whole(rng, trial)
            )
            if example.hidden.any():
                return example
        raise ArgumentError(f"the holes leave no cell of {source.name} that could be predicted")

    def _kept(self, rng: np.random.Generator, trial: Truth) -> np.ndarray:
        x = trial.table.astype(self.dtype)
        if x.shape not in self._schemes:
            self._schemes[x.shape] = jitted_if_possible(self._hide, x)
        return np.asarray(self._schemes[x.shape](new_key(rng), x))

    def _hide(self, key: Key, x: Any) -> Any:
        if isinstance(self.scheme, str):
            return masks.draw(key, x, rate=self.rate, scheme=self.scheme)[0]
        kept = checks.as_mask(self.scheme(key, x, self.rate), "what scheme returns")  # type: ignore[misc]
        checks.same_shape("what scheme returns", kept, x)
        return kept
