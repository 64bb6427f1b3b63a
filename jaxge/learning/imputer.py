"""`train_imputer`: fine-tuning the learned imputer on a programme's own trials."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Float, Int
from tqdm.auto import tqdm

from jaxge.arrays.shapes import Key, TableLike
from jaxge.core import checks
from jaxge.default.network.layers import Params
from jaxge.default.network.storage import chosen
from jaxge.errors import ArgumentError
from jaxge.learning import examples, loss
from jaxge.learning.examples import Example, Shape, Values
from jaxge.learning.warnings import warn_of_no_gain, warn_of_skipped

# Larger tables are cut into parts. Each padded shape costs a compilation, so there are few.
_LARGEST, _MOST_SHAPES, _BATCH_CELLS = (160, 48), 3, 4000
_CHECKS, _CHECKED_CELLS = 10, 40_000


@dataclass(frozen=True, eq=False)
class TrainedImputer:
    """What `train_imputer` returns.

    Attributes:
        params: The best on the held-out trials; those of the start if no step beat them.
        losses: The training loss at each step.
        held_out_losses: The error on the held-out trials over the additive fit's, as a
            geometric mean: at the start, and then at even intervals.
        held_out: The places of those trials in `tables`.
        skipped: The steps not taken, because the loss or its gradient was not finite.
    """

    params: Params
    losses: Float[np.ndarray, " steps"]
    held_out_losses: Float[np.ndarray, " checks"]
    held_out: Int[np.ndarray, " trials"]
    skipped: int

    @property
    def gain(self) -> float:
        """The share by which the held-out error fell. Choosing by it flatters it a little."""
        return float(1 - np.nanmin(self.held_out_losses) / self.held_out_losses[0])


def train_imputer(
    key: Key,
    tables: Sequence[TableLike],
    *,
    params: Params | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int = 300,
    held_out: float = 0.2,
    series: Sequence[Hashable] | None = None,
    progress: bool | Callable[[int], object] = True,
) -> TrainedImputer:
    """Fine-tune `learned_shrinkage` to predict hidden cells of these trials.

    Some trials are held out, and the parameters that do best on them are returned, so
    never any that do worse there than the start. Training is in float32.

    Args:
        key: Draws the held-out trials, the batches and the hidden cells.
        tables: At least two trials, of any shapes; NaN marks a hole. A `Trial` will do.
        params: Where to start; by default the shipped parameters.
        optimiser: By default Adam, with a rate that warms up to 1e-3 and decays.
        steps: Each takes about 4,000 cells.
        held_out: The share of the series to hold out, and at least one.
        series: A label for each table. Those that share one, as traits of the same plots
            should, are held out together.
        progress: Whether to show a bar on a terminal, or a function to call with 1 at each step.
    """
    steps = checks.size("steps", steps)
    checks.number("held_out", held_out, 0, 1, strict=True)
    start = jax.tree.map(lambda a: np.asarray(a, np.float32), chosen(params))
    trials = [_usable(table, k) for k, table in enumerate(tables)]
    rng = np.random.default_rng(jax.device_get(jax.random.key_data(key)).ravel())
    aside = _aside(rng, range(len(trials)) if series is None else series, len(trials), held_out)
    shapes = _padded_shapes([_cut(trial) for trial in trials])
    taught = {k: shapes[k] for k in range(len(trials)) if k not in aside}
    error = _held_out_error(rng, {k: (trials[k], shapes[k]) for k in aside})

    optimiser = _with_extras(optimiser or _adam(steps))
    training = loss.Training(start, optimiser.init(start))
    best, errors, losses, skipped = start, [error(start)], [], 0
    with tqdm(
        total=steps, desc="training", leave=False, disable=None if progress is True else True
    ) as bar:
        for number in range(1, steps + 1):
            shape = taught[rng.choice(list(taught))]
            alike = [trials[k] for k in taught if taught[k] == shape]
            batch = _batch(
                rng, [alike[k] for k in rng.integers(len(alike), size=_count(shape))], shape
            )
            training, value, taken = loss.step(training, batch, optimiser)
            losses.append(float(value))
            skipped += not taken
            if number % -(-steps // _CHECKS) == 0 or number == steps:
                errors.append(error(training.params))
                best = training.params if errors[-1] < np.nanmin(errors[:-1]) else best
            (progress if callable(progress) else bar.update)(1)

    warn_of_skipped(skipped, steps)
    if best is start:
        warn_of_no_gain("no step did better on the held-out trials than the start")
    return TrainedImputer(jax.device_get(best), np.array(losses), np.array(errors), aside, skipped)


@functools.cache
def _adam(steps: int) -> optax.GradientTransformation:
    rate = optax.warmup_cosine_decay_schedule(0, 1e-3, steps // 10, steps + 1)
    return optax.chain(optax.clip_by_global_norm(0.3), optax.adam(rate, b2=0.99))


# Kept, so that a second call with the same optimiser finds its step compiled.
_with_extras = functools.lru_cache(8)(optax.with_extra_args_support)


def _usable(table: Any, place: int) -> Values:
    """The table's largest linked part."""
    values: Values = np.ma.filled(np.ma.asarray(getattr(table, "values", table), float), np.nan)
    if values.ndim != 2 or np.isinf(values).any():
        raise ArgumentError(
            f"tables[{place}] must be a table of finite numbers, with NaN in its holes"
        )
    kept = examples.largest_group(~np.isnan(values))
    rows, columns = kept.any(1), kept.any(0)
    if kept.sum() < rows.sum() + columns.sum() + 1:
        raise ArgumentError(
            f"tables[{place}] has too few observed cells to hide any and learn from them"
        )
    return values[np.ix_(rows, columns)]


def _aside(
    rng: np.random.Generator, series: Sequence[Hashable], count: int, share: float
) -> np.ndarray:
    labels = list(dict.fromkeys(series))
    if len(series) != count:
        raise ArgumentError(f"series has {len(series)} labels for {count} tables")
    if len(labels) < 2:
        raise ArgumentError("tables must hold at least two trials, of two series: one is held out")
    wanted = np.clip(round(share * len(labels)), 1, len(labels) - 1)
    chosen = {labels[k] for k in rng.permutation(len(labels))[:wanted]}
    return np.flatnonzero([label in chosen for label in series])


def _cut(table: Values) -> Shape:
    """The shape of its parts, rounded up to leave few different ones."""
    n, p = (min(side, most) for side, most in zip(table.shape, _LARGEST, strict=True))
    return n + -n % (2 if n < 24 else 8), p + -p % (1 if p < 8 else 4)


def _padded_shapes(shapes: list[Shape]) -> list[Shape]:
    """For each shape one that holds it, by merging the pair that adds least padding."""

    def both(a: Shape, b: Shape) -> Shape:
        return max(a[0], b[0]), max(a[1], b[1])

    def growth(pair: tuple[Shape, Shape]) -> float:
        return sum(counts[one] * math.log(math.prod(both(*pair)) / math.prod(one)) for one in pair)

    while len(counts := {shape: shapes.count(shape) for shape in set(shapes)}) > 1:
        pair = min(itertools.combinations(sorted(counts), 2), key=growth)
        if len(counts) <= _MOST_SHAPES and growth(pair) > 0.4 * len(shapes):
            break
        shapes = [both(*pair) if shape in pair else shape for shape in shapes]
    return shapes


def _count(shape: Shape) -> int:
    return max(1, round(_BATCH_CELLS / math.prod(shape)))


def _batch(rng: np.random.Generator, tables: Sequence[Values], shape: Shape) -> Example:
    return examples.stacked([examples.from_real(rng, table, shape) for table in tables], shape)


def _held_out_error(
    rng: np.random.Generator, trials: dict[int, tuple[Values, Shape]]
) -> Callable[[Params], float]:
    """The error of any parameters, always on the same hidden cells."""
    each = max(1, _CHECKED_CELLS // _BATCH_CELLS // len(trials))
    batches = [
        [_batch(rng, [table] * _count(shape), shape) for _ in range(each)]
        for table, shape in trials.values()
    ]

    def error(params: Params) -> float:
        found = jax.device_get([[loss.scores(params, batch) for batch in own] for own in batches])
        ratios = [
            sum(s.error.sum() for s in own) / sum(s.additive_error.sum() for s in own)
            for own in found
        ]
        return float(np.exp(np.log(ratios).mean() / 2))

    return error
