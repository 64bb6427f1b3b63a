"""Holes that a breeding programme leaves: genotypes come and go, and the poor ones go first.

Each is a function `(key, x, rate) -> observed`, like the designs. A hole of `x` stays a hole.
"""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxge.arrays.numerics import compiled, safe_divide, safe_sqrt
from jaxge.arrays.shapes import Key, Mask, Matrix, Number, TableLike
from jaxge.core import checks as arguments
from jaxge.errors import ArgumentError
from jaxge.study.designs import chosen_checks
from jaxge.study.periods import periods

# Raised whenever a scheme's masks change, so that no study mixes two definitions.
REVISION = 1
# Enough halvings of (0, 1) to settle every count of genotypes in float32.
_HALVINGS = 24


def cohorts(
    key: Key,
    x: TableLike,
    rate: Number,
    *,
    years: int | Sequence[Hashable] | None = None,
    checks: int | Sequence[int] = 3,
    trend: Number = 0.0,
) -> Mask:
    """Genotypes enter in some year, stay for a few and leave. Checks are grown throughout.

    All stay equally long, to within a year, and as long as hides about `rate` of the table.

    Args:
        key: A random key.
        x: The table.
        rate: The share of all cells that is hidden.
        years: How many runs of columns are a year each, or each column's year. By default each
            column is one. Labels go by their numbers, or if they differ in more, as they appear.
        checks: How many, drawn at random, or their rows.
        trend: The correlation of a genotype's mean with how late it enters, from -1 to 1. Above
            0, later cohorts are the higher, as in a programme that makes progress.

    Examples:
        >>> import jax, jaxge, numpy as np
        >>> key = jax.random.key(0)
        >>> grown = jaxge.masks.cohorts(key, np.ones((7, 6)), 4 / 7, years=3, checks=1)
        >>> sorted(grown.sum(1).tolist()), grown.sum(0).tolist()
        ([2, 2, 2, 2, 2, 2, 6], [3, 3, 3, 3, 3, 3])
    """
    x, observed = arguments.masked_table(x, None)
    arguments.number("rate", rate, 0, 1, strict=True)
    arguments.number("trend", trend, -1, 1)
    n, p = x.shape
    year = periods("years", p if years is None else years, p)
    check_key, key = jax.random.split(key)
    count, is_check = chosen_checks(check_key, checks, n)
    span = int(year.max()) + 1
    most = (n - count) / n * (1 - 1 / span)
    _refuse_beyond(rate, most, f"{span} years and {count} checks")
    return observed & _cohorts(key, x, observed, rate, jnp.asarray(year), is_check, trend, span)


def staged_selection(
    key: Key,
    x: TableLike,
    rate: Number,
    *,
    stages: int | Sequence[Hashable] = 3,
    lower_is_better: bool = False,
) -> Mask:
    """All genotypes are grown in the first stage, and only the best of each stage go on.

    They are judged by the cells grown so far, each less its environment's mean. Every stage keeps
    the same share, which is chosen to hide about `rate` of the table.

    Args:
        key: Deals the environments into the stages, unless those are given.
        x: The table.
        rate: The share of all cells that is hidden.
        stages: How many, or each column's stage, ordered as the years of `cohorts` are.
        lower_is_better: Whether the lowest go on.

    Examples:
        >>> import jax, jaxge, numpy as np
        >>> x = np.add.outer(np.arange(8.0), np.zeros(3))
        >>> grown = jaxge.masks.staged_selection(jax.random.key(0), x, 10 / 24, stages=[1, 2, 3])
        >>> grown.sum(1).tolist()
        [1, 1, 1, 1, 2, 2, 3, 3]
    """
    x, observed = arguments.masked_table(x, None)
    arguments.number("rate", rate, 0, 1, strict=True)
    stage = periods("stages", stages, x.shape[1])
    count = int(stage.max()) + 1
    _refuse_beyond(rate, (1 - 1 / len(x)) * np.mean(stage > 0), f"{count} stages")
    dealt = jax.random.permutation(key, stage) if np.isscalar(stages) else jnp.asarray(stage)
    signed = -x if arguments.flag("lower_is_better", lower_is_better) else x
    return observed & _staged(signed, observed, rate, dealt, count)


def _refuse_beyond(rate: Number, most: float, cause: str) -> None:
    if arguments.known(rate) and float(rate) > most + 1e-6:
        raise ArgumentError(f"with {cause}, rate can be at most {most:.3g}, not {rate}")


def _places(scores: Float[Array, " n"]) -> Int[Array, " n"]:
    return jnp.argsort(jnp.argsort(scores))


def _merit(x: Matrix, observed: Mask, among: Mask) -> Float[Array, " n"]:
    """Each genotype's mean over these cells, less the means of their environments."""
    values, cells = jnp.where(observed, lax.stop_gradient(x), 0), observed & among
    deviations = values - safe_divide(values.sum(0), observed.sum(0, dtype=x.dtype))
    return safe_divide(jnp.where(cells, deviations, 0).sum(1), cells.sum(1, dtype=x.dtype))


@compiled("span")
def _cohorts(
    key: Key,
    x: Matrix,
    observed: Mask,
    rate: Number,
    year: Int[Array, " p"],
    is_check: Bool[Array, " n"],
    trend: Number,
    span: int,
) -> Mask:
    n, entries = len(x), jnp.maximum((~is_check).sum(), 1)
    luck, longer = jax.random.normal(key, (2, n), jnp.float32)
    merit = _merit(x, observed, observed)
    merit = safe_divide(merit - merit.mean(), merit.std())
    lateness = trend * merit + safe_sqrt(1 - jnp.square(trend)) * luck

    def share(scores: Array) -> Array:
        """Evenly spread over (0, 1) among the entries."""
        return (_places(jnp.where(is_check, jnp.inf, scores)) + 0.5) / entries

    mean_stay = span * (1 - rate * n / entries)
    stay = jnp.clip(jnp.floor(mean_stay + share(longer)), 1, span)[:, None]
    first = jnp.floor(share(lateness)[:, None] * (span - stay + 1))
    return is_check[:, None] | ((first <= year) & (year < first + stay))


@compiled("count")
def _staged(x: Matrix, observed: Mask, rate: Number, stage: Int[Array, " p"], count: int) -> Mask:
    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean()
        return ends.at[((middle**stage).mean() > 1 - rate).astype(jnp.int32)].set(middle)

    going_on = lax.fori_loop(0, _HALVINGS, halve, jnp.array([0, 1], jnp.float32)).mean()
    sizes = jnp.maximum(jnp.round(len(x) * going_on ** jnp.arange(1, count)), 1)

    def select(grown: Mask, step: tuple[Array, Array]) -> tuple[Mask, None]:
        number, size = step
        present = (grown & (stage == number - 1)).any(1)
        best = _places(jnp.where(present, -_merit(x, observed, grown), jnp.inf)) < size
        return grown | (best[:, None] & (stage == number)), None

    first = jnp.broadcast_to(stage == 0, x.shape)
    return lax.scan(select, first, (jnp.arange(1, count), sizes))[0]
