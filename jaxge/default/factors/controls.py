"""The learned part: small maps from what the fit has found so far to the priors of its next step.

Vectors lie along the first axis, and levels along the last. Every map's output is bounded, and is 0
before training, which leaves a plain empirical Bayes fit.
"""

from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxge.arrays.numpy_or_jax import namespace, rsqrt
from jaxge.arrays.products import average, row_major
from jaxge.arrays.shapes import Key
from jaxge.core import checks

# Each matrix has its bias as last column. Those named `line_...` act on each level, and have a
# first axis of sides. The names are keys of saved files.
Params: TypeAlias = dict[str, Array]
Vectors: TypeAlias = Float[Array, "m levels"]

# Chosen on simulated trials and the held-out series, within the time allowed for a small table.
SWEEPS, MOST_FACTORS, WIDTH = 5, 24, 12
# How many numbers describe the table, a level at the start, and a level after each of its updates.
OF_TABLE, AT_START, FOUND = 11, 8, 9
# The logs of the first priors of the cohorts' means: one row each, from none to large and smooth.
_FIRST_COHORT_PRIORS = np.array(
    [[-5, -5, -5, -5], [-3, -3, -2, -2], [-3, -1, 0, 1], [-2, 0, 2, 3], [-2, 1, 4, 7]]
)
COHORT_PRIORS = len(_FIRST_COHORT_PRIORS)


class ForLevels(NamedTuple):
    """The logs of each level's multipliers in one update, and three plain numbers.

    Attributes:
        effect_sd: Of its prior for its own effect.
        slope_sd: For its slope on the crossing levels' effects.
        factor_sd: For its factors.
        effect_mean: The prior mean of its effect.
        slope_mean: Of its slope.
        noise_cells: The pseudo-cells that shrink its noise variance to the prior's.
        noise: That prior's.
        stride: How far past its new mean it goes, as a share of the step.
    """

    effect_sd: Array
    slope_sd: Array
    factor_sd: Array
    effect_mean: Array
    slope_mean: Array
    noise_cells: Array
    noise: Array
    stride: Array


class ForSide(NamedTuple):
    """The multipliers that all levels of a side share in one update.

    Attributes:
        crossing_inflation: Of the crossing levels' posterior sds: effect and slope; factors.
        own_inflation: Of the levels' own, in the estimate of their population.
        pseudo_levels: Shrink that estimate to its prior: for the effect, the slope and the factors.
        population: That prior's variances, likewise.
        noise_cells: As in `ForLevels`.
        tails: The degrees of freedom of the noise.
    """

    crossing_inflation: Float[Array, " 2"]
    own_inflation: Float[Array, " 1"]
    pseudo_levels: Float[Array, " 3"]
    population: Float[Array, " 3"]
    noise_cells: Float[Array, " 1"]
    tails: Float[Array, " 1"]


_FOR_SIDE = np.cumsum([2, 1, 3, 3, 1, 1])
# Each map's shape, and the relative size of its first weights.
_MAPS: dict[str, tuple[tuple[int, ...], float]] = {
    "table_up": ((16, OF_TABLE + 1), 1),
    "table_out": ((1 + COHORT_PRIORS, 8 + 1), 0),
    "cohort_priors": (_FIRST_COHORT_PRIORS.shape, 0),
    "first_loadings": ((MOST_FACTORS, 4 + 1), 3),
    "line_in": ((2, WIDTH, AT_START + OF_TABLE + 1), 1),
    "line_up": ((2, 2 * WIDTH, WIDTH + FOUND + 1), 1),
    "line_down": ((2, WIDTH, WIDTH + 1), 0.3),
    "line_out": ((2, len(ForLevels._fields), WIDTH + 1), 0),
    "line_pooled": ((2, 2 * WIDTH, 2 * WIDTH + 1), 0.3),
    "line_shared": ((2, int(_FOR_SIDE[-1]), 2 * WIDTH + 1), 0),
    "line_by_sweep": ((2, SWEEPS, 2 * WIDTH + int(_FOR_SIDE[-1])), 0),
    "line_gains": ((2, 4, WIDTH + 1), 0),
    "line_products": ((2, 4, WIDTH + 1), 0.1),
    "all_cells": ((6, 2 * WIDTH + 1), 0),
}
SHAPES = {name: shape for name, (shape, _) in _MAPS.items()}


def sweeps_of(params: Params) -> int:
    """The number of sweeps for which these parameters were trained."""
    return (*np.shape(params["line_by_sweep"]), 0, 0)[1]


def shapes_like(params: Params) -> dict[str, tuple[int, ...]]:
    """`SHAPES`, for as many sweeps as these have."""
    sides, _, settings = SHAPES["line_by_sweep"]
    return SHAPES | {"line_by_sweep": (sides, max(sweeps_of(params), 1), settings)}


def initial(key: Key) -> Params:
    """Untrained parameters for the default method. They serve wherever `params` does.

    Examples:
        >>> import jax, jaxge
        >>> jaxge.factors.initial(jax.random.key(0)).keys() == jaxge.factors.shipped().keys()
        True
    """
    rng = np.random.default_rng(np.asarray(jax.random.key_data(checks.key(key))))
    params = {
        name: size / shape[-1] ** 0.5 * rng.normal(size=shape)
        for name, (shape, size) in _MAPS.items()
    }
    params["cohort_priors"] += _FIRST_COHORT_PRIORS
    return jax.tree.map(lambda a: a.astype(np.float32), params)


def for_table(params: Params, described: Float[Array, " features"]) -> tuple[Array, Array]:
    """The log of a multiplier of the genotypes' variance, and the cohort priors' log weights."""
    out = linear(params["table_out"], _products(linear(params["table_up"], described[:, None])))
    logs = bounded(out[:, 0], 3)
    return logs[0], 2 * logs[1:]


def for_update(
    params: Params, side: int, states: Vectors, pooled: Array, of_sweep: Array
) -> tuple[ForLevels, ForSide, Array]:
    """The settings of a side's update, and a message to `remembering`.

    `pooled` joins the mean states of this side and the other.
    """
    xp = namespace(states)
    maps = xp.concatenate([params["line_pooled"][side], params["line_shared"][side]])
    message, shared = xp.split(linear(maps, pooled[:, None]) + of_sweep[:, None], [2 * WIDTH])
    for_levels = ForLevels(*bounded(linear(params["line_out"][side], states), 2))
    multipliers = xp.exp(bounded(2 * shared[:, 0], 4))
    return for_levels, ForSide(*xp.split(multipliers, _FOR_SIDE[:-1])), message


def remembering(
    params: Params, side: int, memory: Vectors, states: Vectors, found: Vectors, message: Array
) -> Vectors:
    """Each level's memory, after an update that found this."""
    products = _products(linear(params["line_up"][side], states, found) + message)
    return memory + linear(params["line_down"][side], products)


def linear(matrix: Array, *parts: Vectors) -> Vectors:
    """An affine map of the joined parts."""
    xp = namespace(matrix, *parts)
    levels = parts[0].shape[1]
    joined = xp.concatenate([xp.broadcast_to(a, (len(a), levels)) for a in parts])
    return row_major(matrix[:, :-1] @ row_major(joined)) + matrix[:, -1:]


def state_of(memory: Vectors) -> Vectors:
    """Shrunk to a mean square below 1."""
    return memory * rsqrt(average(namespace(memory).square(memory), 0) + 1)


def bounded(values: Array, limit: float) -> Array:
    """Unchanged near 0, and never past the limit."""
    xp = namespace(values)
    return values * rsqrt(1 + xp.square(values / limit))


def _products(both: Vectors) -> Vectors:
    """The only nonlinearity that is learned: one half of a vector times the other."""
    first, second = namespace(both).split(both, 2)
    return first * second
