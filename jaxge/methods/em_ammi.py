"""EM-AMMI: the holes follow main effects plus a truncated SVD of the interaction.

The procedure of Paderewski (2013), where Y is the table as filled so far:

1. Start each hole at row mean + column mean - grand mean of the observed cells (`_first_table`).
2. Fit AMMI to Y: its additive part, plus the first `rank` terms of the SVD of the rest.
3. Move each hole `step_factor` of the way to that fit (both in `_step`).
4. Repeat from 2 until no hole moves by more than the tolerance (`core/loop.py`).

The simplified model keeps the additive part of step 1 throughout.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxge.arrays.numerics import compiled_sooner
from jaxge.arrays.products import gram
from jaxge.arrays.shapes import (
    Count,
    Flag,
    Mask,
    MaskLike,
    Matrix,
    Number,
    PyTree,
    Scalar,
    TableLike,
    Tables,
)
from jaxge.core import checks
from jaxge.core.extent import Extent
from jaxge.core.filters import Filter
from jaxge.core.iterate import iterate, static
from jaxge.core.loop import Iteration
from jaxge.core.method import built_in, on_the_loop
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, Published, largest_change, stopping
from jaxge.core.table import StandardTable, additive_part, masked_mean
from jaxge.errors import ArgumentError
from jaxge.kernels import costs
from jaxge.kernels.eigen import eigvalsh
from jaxge.kernels.spectral import leading, low_rank
from jaxge.kernels.sweeps.carried import carried
from jaxge.kernels.sweeps.regressions import by_effects
from jaxge.kernels.truncation import Truncation, truncation


class EmAmmiResult(NamedTuple):
    """A `Result`, with the further outputs of Paderewski (2013).

    Attributes:
        completed: The table with its holes filled.
        iterations: The number of sweeps; the paper prints one more.
        converged: Whether the stop rule was met.
        status: A `Status` code.
        sums_of_squares: Of each interaction component in the last sweep, zero beyond
            the rank used.
        change: The largest move of a hole in the last sweep, before the step factor.
        rank: The rank used.
    """

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    sums_of_squares: Float[Array, " components"]
    change: Scalar
    rank: Count


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Options:
    interaction: Truncation | None
    initial: Array | None
    step_factor: Array
    simplified: bool = field(metadata=static())


class _Memo(NamedTuple):
    change: Array
    move: Array | None  # of each cell in the last sweep; both are in the trait's units


def _first_table(table: StandardTable, options: _Options) -> Tables:
    """Step 1: the table with its holes at their starting values."""
    if options.initial is not None:
        return table.fill((options.initial - table.offset) / table.scale)
    rows, columns, grand = (masked_mean(table.values, table.observed, a) for a in (1, 0, (0, 1)))
    return table.fill(rows + (columns - grand))


def _start(table: StandardTable, options: _Options) -> Step:
    move = None if options.interaction is None else jnp.zeros_like(table.values)
    return Step(_first_table(table, options), _Memo(jnp.zeros_like(table.scale), move))


def _step(
    y: Tables, memo: _Memo, table: StandardTable, options: _Options, svd: Callable = low_rank
) -> Step:
    """Steps 2 and 3: fit AMMI to the table as filled so far, and move the holes toward it."""
    fit = additive_part(_first_table(table, options) if options.simplified else y, table.extent)
    if options.interaction is not None:
        fit += options.interaction.fit(y - fit, table, svd)
    # The stop rule tests the whole distance to the fit, before the step factor.
    change, move = largest_change(y, fit, table), options.step_factor * (fit - y)
    memo = _Memo(change * table.scale, None if options.interaction is None else move * table.scale)
    return Step(y + move, memo, change)


@built_in(
    "Paderewski (2013), Communications in Biometry and Crop Science 8(2), 60-69", costs.one_svd
)
@on_the_loop
def em_ammi(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rank: Number | None = 1,
    initial: Float[ArrayLike, "..."] | None = None,
    step_factor: Number = 1.0,
    simplified: bool = False,
    filter: str | Filter | None = None,
    filter_params: PyTree = None,
    stop: str = "change",
    **shared: Unpack[LoopOptions],
) -> EmAmmiResult:
    """Complete a table by EM-AMMI (Gauch and Zobel 1990; Paderewski 2013).

    The fit is `additive part + T_rank(the rest)`. Rank 0 is the least-squares additive
    fit. Higher ranks often have no fixed point, and then end at `ITERATION_LIMIT`.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        rank: Interaction terms; lowered to one less than the fewest observed cells in
            any row or column. `None` leaves it to the filter.
        initial: Starting values: a number, a table, or a vector with one value per
            hole in column order. By default row mean + column mean - grand mean.
        step_factor: The holes move this fraction of the way to the fit, in (0, 2].
        simplified: Keep the main effects of the first sweep.
        filter: A spectral filter for the interaction; see `em_svd`.
        filter_params: Its parameters.
        stop: `"change"`, or `"published"`: no hole moves by more than 0.01 in the
            trait's units, or 1000 sweeps.

    References:
        Gauch and Zobel (1990), Theoretical and Applied Genetics 79, 753-761.
        https://doi.org/10.1007/BF00224240

        Paderewski (2013), Communications in Biometry and Crop Science 8(2), 60-69.

    Examples:
        >>> import jaxge, numpy as np
        >>> x = np.add.outer([1.0, 2, 3], [10, 20, 30])
        >>> x[0, 0] = np.nan
        >>> round(float(jaxge.em_ammi(x, rank=0).completed[0, 0]), 2)
        11.0
    """
    x, observed = checks.masked_table(x, observed)
    rule = stopping(x, stop=stop, published=Published(0, 0.01, 1000), **shared)
    checks.options({"step_factor": step_factor})
    additive = isinstance(rank, int | np.integer) and rank == 0
    extent = rule.extent(x)
    observed = extent.only(observed)
    highest = 0 if additive else _highest_rank(observed, extent)
    interaction, lowered = truncation(x, extent, rank, highest, filter, filter_params)
    start = None if initial is None else _initial_table(initial, x, extent.only(~observed))
    options = _Options(None if additive else interaction, start, step_factor, bool(simplified))  # type: ignore[arg-type]
    plain = not filter and checks.known(step_factor) and step_factor == 1
    approach = by_effects if additive else carried(_step, x, rank, interaction.rank_one)
    iteration = Iteration(_step, _start, approach=approach if plain and not simplified else None)
    result, memo = iterate(iteration, x, observed, options, rule, lowered=lowered)
    used = _rank_used(interaction.rank, extent.short)
    squares = _sums_of_squares(result.completed, observed, memo, options, rule.limits.extent)
    return EmAmmiResult(*result, squares, memo.change, used)


@compiled_sooner(brief=True)
def _highest_rank(observed: Mask, extent: Extent) -> Count:
    """One less than the fewest observed cells in any row or column."""
    in_rows = jnp.where(extent.rows(observed), observed.sum(1, keepdims=True), observed.size)
    in_columns = jnp.where(extent.columns(observed), observed.sum(0), observed.size)
    return jnp.maximum(jnp.minimum(in_rows.min(), in_columns.min()) - 1, 0)


@compiled_sooner(brief=True)
def _rank_used(rank: Array, short: Array) -> Count:
    return jnp.minimum(rank, short - 1).astype(jnp.int32)


def _initial_table(initial: ArrayLike, x: Matrix, holes: Mask) -> Matrix:
    """The user's starting values as a table. A vector fills the holes column by column."""
    values = checks.as_floats(initial, "initial")
    if values.ndim == 1:
        if checks.known(holes) and len(values) != int(holes.sum()):
            raise ArgumentError(f"initial has {len(values)} values for {holes.sum()} holes")
        number = jnp.cumsum(holes.T).reshape(holes.T.shape).T - 1
        values = values.at[number].get(mode="fill")
    elif values.ndim:
        checks.same_shape("initial", values, x)
    return jnp.where(holes, values, 0)


@compiled_sooner(brief=True)
def _sums_of_squares(
    completed: Matrix, observed: Mask, memo: _Memo, options: _Options, padded: Extent | None
) -> Float[Array, " components"]:
    """Each interaction term's d^2 in the table that the last sweep decomposed."""
    (n, p), extent = completed.shape, padded or Extent.of(completed)
    if options.interaction is None or memo.move is None:
        return jnp.zeros(min(n, p) - 1, completed.dtype)
    y = extent.only(completed - jnp.where(observed, 0, memo.move))
    centre = lax.stop_gradient(extent.mean(extent.mean(y, 0), 1)[0, 0])
    main = y - centre
    if options.simplified:
        main = _first_table(
            StandardTable(jnp.where(observed, main, 0), observed, centre, jnp.ones_like(centre)),
            options,
        )
    interaction = extent.only(y - centre - additive_part(main, extent))
    squares = eigvalsh(gram(interaction if n >= p else interaction.T))[:-1]
    return (leading(squares, options.interaction.rank) * jnp.maximum(squares, 0)).astype(y.dtype)
