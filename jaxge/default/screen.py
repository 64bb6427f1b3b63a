"""The stage that keeps a wild cell, or an environment on another scale, from spoiling the rest.

Each environment gets a centre and a spread that a minority of its cells cannot move, and the table
a typical spread that a minority of its environments cannot.

- A cell is wild if it lies 8 to 16 spreads from its centre, the additive fit does not explain that,
  and its genotype is not as unusual elsewhere. It then counts as a hole. In a skewed trait it
  must lie twenty times as far.
- An environment whose spread is 10 to 16 times the typical one, or 30 to 60 times smaller, is
  fitted at the typical spread and level, and its predictions are scaled back. The learned
  priors deal with smaller differences. Where an environment has few values, a level that lies 10 to
  15 sds from the others' shows its scale too.

Across those ranges the change comes in smoothly. Short of them the table is left exactly as it is.
They are judgements, checked on the training trials. A derivative holds these verdicts fixed: it is
exact outside the ranges, and would take twice as long to compile if it were so inside them.
"""

import functools
from typing import NamedTuple

from jax import Array

from jaxge.arrays.numerics import epsilon, safe_divide, safe_sqrt
from jaxge.arrays.numpy_or_jax import constant, namespace, scan
from jaxge.arrays.products import stack
from jaxge.arrays.shapes import PerEnvironment, Scalar
from jaxge.default.factors.additive import ENVIRONMENTS, GENOTYPES
from jaxge.default.prediction import Prediction
from jaxge.default.problem import Problem
from jaxge.kernels.cells import Cells, PerCell, PerLevel, cells_of

_UNUSUAL, _WILD, _LARGER, _SMALLER = (3, 6), (8, 16), (10, 16), (30, 60)
# Each round takes about a factor of three off a spread that wild cells have inflated.
_ROUNDS = 6
# A cell that does not count keeps this weight, and so still links its row and column.
_LEAST_TRUST = 1e-4


class Scales(NamedTuple):
    """An environment's values are `shift + scale x` those that were fitted.

    `inflation` widens its standard errors, where the scale itself comes from a few values.
    """

    shift: PerEnvironment
    scale: PerEnvironment
    inflation: PerEnvironment

    def restored(self, found: Prediction) -> Prediction:
        """A prediction for the screened problem, on the environments' own scales."""
        assert found.links
        assert found.parts
        population = found.parts.population.rescaled(*self)
        # A constant environment is left out of the fit, but holds no outliers.
        weights = namespace(self.scale).where(self.scale == 0, 1, found.parts.cell_weights)
        return found._replace(
            fit=self.shift + self.scale * found.fit,
            std_error=self.scale * self.inflation * found.std_error,
            links=found.links._replace(
                std_error=self.scale * found.links.std_error, scale=self.scale
            ),
            parts=found.parts._replace(population=population, cell_weights=weights),
        )


class _Rescaling(NamedTuple):
    """An environment's `centre` is moved to `level`. `varies` is 0 if it is constant."""

    centre: PerEnvironment
    level: PerEnvironment
    scale: PerEnvironment
    varies: PerEnvironment
    inflation: PerEnvironment


def screened(problem: Problem, listed: int | None) -> tuple[Problem, Scales]:
    """The problem with its environments on one scale and its cells' `trust`; and the way back."""
    xp = namespace(problem.x)
    x, used = problem.x, problem.relative_weights()[0] > 0
    cells = cells_of(problem.observed, listed)
    taken = cells.taken(used)
    y = xp.where(taken & xp.isfinite(cells.taken(x)), cells.taken(x), 0)
    unit = constant(xp.abs(y).max())
    y = y * safe_divide(1, unit)
    trust, misfit = _trusted(cells, constant(y), taken.astype(x.dtype))
    centre, level, scale, varies, inflation = _rescaled(cells, y, trust, misfit)
    trust, stretch, scale = varies * cells.table(trust), 1 / (scale + (1 - varies)), varies * scale
    centre, level = unit * centre, unit * level
    changed = used & xp.isfinite(x) & ((trust < 1) | (scale != 1))
    x = xp.where(changed, level + trust * stretch * (xp.where(changed, x, 0) - centre), x)
    trust = xp.maximum(trust, _LEAST_TRUST)
    return problem._replace(x=x, trust=trust), Scales(centre - scale * level, scale, inflation)


def _trusted(cells: Cells, y: PerCell, seen: PerCell) -> tuple[PerCell, PerEnvironment]:
    """1 less each cell's wildness; and each environment's mean square about the additive fit."""
    xp = namespace(y)
    counts, tiny = cells.totals(seen, ENVIRONMENTS), epsilon(y) ** 2
    mean, each = functools.partial(_mean, cells), functools.partial(cells.spread, side=ENVIRONMENTS)

    def improved(state: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, spread, residuals = state
        squares = xp.square(y - each(centre))
        # For normal values this geometric mean is about their variance.
        spread = 2.1 * xp.exp(mean(xp.log(squares + each(0.05 * spread) + tiny), seen))
        residuals = residuals - each(mean(residuals, seen))
        residuals = residuals - cells.spread(mean(residuals, seen, GENOTYPES), GENOTYPES)
        return mean(y, seen / xp.square(1 + squares / each(spread))), spread, residuals

    centre, _, spread = _moments(cells, y, seen)
    first: tuple[Array, ...] = centre, spread, y
    centre, spread, residuals = scan(lambda a, _: (improved(a), None), first, length=_ROUNDS)[0]
    # Values that are tied at the centre, as the zeros of a lodging score are, show no spread.
    squares = xp.square(y - each(centre))
    untied = seen * _beyond(squares / each(spread), 0.01, 0.02)
    tied = _between(1 - cells.totals(untied, ENVIRONMENTS) / xp.maximum(counts, 1), 0.3, 0.5)
    spread = spread + tied * xp.exp(mean(xp.log(squares + tiny), untied + tiny * seen))
    far = _beyond(squares / each(xp.maximum(spread, _typical(spread, counts))), *_UNUSUAL)
    _, squares, variance = _moments(cells, y, seen * (1 - far + tiny))
    variance = xp.maximum(variance, tied * spread)
    distances = squares / each(xp.maximum(variance, _typical(variance, counts)))
    unusual, wild = (seen * _beyond(distances, *limits) for limits in (_UNUSUAL, _WILD))

    elsewhere, in_row = (
        cells.spread(cells.totals(a, GENOTYPES), GENOTYPES) for a in (unusual, seen)
    )
    elsewhere = elsewhere - unusual
    kinds = stack([unusual, unusual - wild, wild * (1 - _between(elsewhere, 0, 1))])
    outlying, halfway, lone = kinds.reshape(3, -1).sum(1) / xp.maximum(counts.sum(), 100)
    # Many unusual cells, or a run of them out toward the wild ones, are a skewed trait's nature.
    skewed = xp.maximum(_between(outlying, 0.11, 0.15), _between(halfway, 0.015, 0.03))
    # Where lone wild cells are common, a few in one genotype may be chance too.
    share = elsewhere / xp.maximum(in_row - 1, 1) - 0.4 * _between(lone, 0.005, 0.015)
    wild = _beyond(distances / 400**skewed, *_WILD) * (1 - _between(share, 0.3, 0.42))
    wild = wild * _beyond(residuals**2 / (squares + tiny), 0.1, 0.25)
    return seen * (1 - wild), mean(residuals**2, seen)


def _rescaled(cells: Cells, y: PerCell, trust: PerCell, misfit: PerEnvironment) -> _Rescaling:
    xp = namespace(y)
    counts, tiny = cells.totals(trust, ENVIRONMENTS), epsilon(y) ** 2
    centre, _, variance = _moments(cells, y, trust)
    typical = _typical(variance, counts)
    # A spread that the genotypes' own effects explain is no sign of another scale.
    ratio, unexplained = constant((variance / typical, misfit / typical))
    growth = xp.minimum(ratio, 4 * unexplained)
    enough = _between(counts + 2 * _beyond(1 / ratio, 50, 100), 4, 5)
    smaller = _beyond(1 / ratio, *_SMALLER) * _beyond(unexplained, 0.03, 0.1) * enough

    ordinary = counts * (1 - smaller) * (1 - _beyond(growth, 2, 3))
    middle = safe_divide(ordinary @ centre, ordinary.sum())
    apart = xp.square(centre - middle)
    apart = constant(apart / (safe_divide(ordinary @ apart, ordinary.sum()) + typical))
    # A few values say little of their spread, and one may be wild. Then their level has a say.
    by_spread = _beyond(growth, *_LARGER) * (
        1 - (1 - _between(counts, 5, 6)) * (1 - _beyond(apart, 4, 8))
    )
    by_level = _beyond(apart, 10, 15) * _beyond(growth, 2, 3) * (1 - _between(counts, 8, 12))
    larger = 1 - (1 - by_spread) * (1 - by_level)

    scale = (variance / typical) ** (larger / 2)
    scale = scale * (1 - smaller + smaller * safe_sqrt((variance - tiny) / typical))
    varies = 1 - smaller * (1 - _beyond(variance / (1000 * tiny * (1 + centre**2)), 1, 3))
    odd, varies = larger + smaller, constant(varies)
    inflation = 1 + odd * 4 / xp.maximum(counts - 1, 1) ** 2
    return _Rescaling(centre, centre + odd * (middle - centre), scale, varies, inflation)


def _mean(cells: Cells, values: PerCell, weights: PerCell, side: int = ENVIRONMENTS) -> PerLevel:
    totals = cells.totals(weights, side)
    return cells.totals(weights * values, side) / namespace(values).where(totals > 0, totals, 1)


def _moments(
    cells: Cells, y: PerCell, kept: PerCell
) -> tuple[PerEnvironment, PerCell, PerEnvironment]:
    """Each environment's mean, the squared deviations from it, and their variance."""
    xp = namespace(y)
    centre, df = _mean(cells, y, kept), xp.maximum(cells.totals(kept, ENVIRONMENTS) - 1, 1)
    squares = xp.square(y - cells.spread(centre, ENVIRONMENTS))
    return centre, squares, cells.totals(kept * squares, ENVIRONMENTS) / df + epsilon(y) ** 2


def _typical(variances: PerEnvironment, counts: PerEnvironment) -> Scalar:
    """Their geometric mean, with weight on those that have many others near them."""
    xp = namespace(variances)
    logs, df = xp.log(variances), xp.clip(counts - 1, 0, 10)
    # One that is all rounding error has no scale.
    df = df * (_beyond(variances / epsilon(logs) ** 2, 30, 100) + epsilon(logs))
    nearby = 1 / (1 + xp.square(logs[:, None] - logs) / 4) @ df
    weights = df * (nearby / (df.sum() + epsilon(logs))) ** 6
    return xp.exp(safe_divide(weights @ logs, weights.sum()))


def _between(values: Array, start: float, end: float) -> Array:
    """0 up to the start and 1 from the end, with two continuous derivatives."""
    t = namespace(values).clip((values - start) / (end - start), 0, 1)
    return t**3 * (10 + t * (6 * t - 15))


def _beyond(squares: Array, start: float, end: float) -> Array:
    """The same for the square of a ratio."""
    return _between(squares, start**2, end**2)
