"""The design of a trial, and its least-squares additive fit, which the later steps correct."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from jaxge.arrays.numerics import epsilon, safe_divide
from jaxge.arrays.numpy_or_jax import namespace, rsqrt
from jaxge.arrays.products import outer
from jaxge.arrays.shapes import Flag, Matrix, PerEnvironment, PerGenotype, Scalar
from jaxge.core.table import linked
from jaxge.kernels.cells import Cells, PerCell, PerLevel, gram
from jaxge.kernels.definite import inverted

GENOTYPES, ENVIRONMENTS = SIDES = 0, 1


def precision_of(weights: PerCell) -> PerCell:
    """2w / (1 + w) for a relative weight w, as if half a cell's variance were plot error."""
    return 2 * weights / (1 + weights)


class Levels(NamedTuple):
    """The genotypes, or the environments. One without cells takes no part in anything.

    Attributes:
        cells: How many each has.
        weight: The sum of their precisions.
        per_weight: Its inverse, or 0.
        present: 1 if it has any.
        number: Of those present.
    """

    cells: PerLevel
    weight: PerLevel
    per_weight: PerLevel
    present: PerLevel
    number: Scalar

    def mean(self, values: Float[Array, "... levels"]) -> Array:
        """Over the levels that are present."""
        return values @ (self.present / self.number)

    def trusted_mean(self, values: PerLevel) -> Scalar:
        """The same, but a level whose cells have hardly any weight hardly counts."""
        trust = self.weight / (1 + self.weight)
        return values @ trust / (trust.sum() + epsilon(trust))


class Design(NamedTuple):
    """Who was tested where. Square matrices are on the shorter side, so that they stay small.

    Attributes:
        cells: The observed ones.
        precision: Of each.
        levels: The genotypes and the environments.
        short: The side with fewer levels.
        concurrence: Of two of its levels a and b, the sum over those k that cross both of
            precision_ak precision_bk / weight_k.
        linked: Whether a chain of cells joins all the levels that are present.
    """

    cells: Cells
    precision: PerCell
    levels: tuple[Levels, Levels]
    short: int
    concurrence: Float[Array, "short short"]
    linked: Flag

    @classmethod
    def of(cls, cells: Cells, weights: PerCell, trust: PerCell | float = 1) -> "Design":
        """From weights that are about 1 in the observed cells. A cell counts as its `trust`."""
        xp = namespace(weights)
        precision, seen = precision_of(weights), trust * (weights > 0).astype(weights.dtype)

        def levels_of(side: int) -> Levels:
            counts, weight = cells.totals(seen, side), cells.totals(precision, side)
            present = (counts > 0).astype(counts.dtype)
            count = xp.maximum(present.sum(), 1)
            return Levels(counts, weight, safe_divide(1, weight), present, count)

        levels, short = (levels_of(0), levels_of(1)), int(cells.shape[0] >= cells.shape[1])
        concurrence = gram(cells, precision, levels[1 - short].per_weight, short)
        return cls(cells, precision, levels, short, concurrence, linked(concurrence > 0))

    @property
    def size(self) -> Scalar:
        """The number of observed cells."""
        return namespace(self.precision).maximum(self.levels[self.short].cells.sum(), 1)

    @property
    def information(self) -> Float[Array, "short short"]:
        """On the shorter side's effects, from within the levels that cross them."""
        return namespace(self.precision).diag(self.levels[self.short].weight) - self.concurrence

    def means(self, values: Float[Array, "others *m"], side: int) -> Float[Array, "levels *m"]:
        """For each level, the weighted mean of the values of those that cross it."""
        if values.ndim == 1:
            return self.means(values[:, None], side)[:, 0]
        return self.cells.sums(self.precision, values, side) * self.levels[side].per_weight[:, None]

    def nearness(self) -> Matrix:
        """How many paths of three observed cells lead to each cell; 1 for a typical observed one.

        It is 0 where no genotype tested in the environment was ever tested beside this one.
        """
        steps = self.levels[self.short].per_weight[:, None] * self.concurrence
        paths = self.cells.sums(self.precision, steps, 1 - self.short)
        paths = paths if self.short == ENVIRONMENTS else paths.T
        typical = (
            namespace(paths).where(self.precision > 0, self.cells.taken(paths), 0).sum() / self.size
        )
        return paths * safe_divide(1, typical)


class Additive(NamedTuple):
    """The fit y_ij = g_i + e_j + r_ij.

    Attributes:
        genotypes: The g, with a mean of 0.
        environments: The e.
        residuals: The r, over their standard deviation.
        df: Their degrees of freedom.
        mean_square: Their variance; 0 if the table is exactly additive.
        variance: The same, but never below that of rounding errors.
        covariance: Of the shorter side's effects, for a variance of 1, plus a constant.
    """

    genotypes: PerGenotype
    environments: PerEnvironment
    residuals: PerCell
    df: Scalar
    mean_square: Scalar
    variance: Scalar
    covariance: Float[Array, "short short"]

    @property
    def fit(self) -> Matrix:
        """Of every cell."""
        return self.genotypes[:, None] + self.environments


def fit_additive(design: Design, y: PerCell) -> Additive:
    """By weighted least squares, with the longer side's effects absorbed. `y` is about 1 in size.

    Unless the design is linked the minimum is not unique, so the shorter side gets a ridge penalty.
    """
    xp = namespace(y, design.precision)
    cells, w, short = design.cells, design.precision, design.short
    few, many = design.levels[short], design.levels[1 - short]
    # Adding a constant to the matrix makes the effects sum to zero.
    fixing = outer(few.present) / few.number + xp.diag(1 - design.linked * few.present)
    covariance = inverted(design.information + fixing)[0]
    means = cells.totals(w * y, 1 - short) * many.per_weight
    of_few = covariance @ cells.totals(w * (y - cells.spread(means, 1 - short)), short)
    of_many = means - design.means(of_few, 1 - short)
    g, e = (of_many, of_few) if short == ENVIRONMENTS else (of_few, of_many)
    rows, columns = design.levels
    centre = rows.trusted_mean(g)
    g, e = rows.present * (g - centre), columns.present * (e + centre)
    residuals = xp.where(w > 0, y - cells.spread(g, 0) - cells.spread(e, 1), 0)
    df = xp.maximum(design.size - rows.number - columns.number + 1, 0)
    mean_square = (w * residuals * residuals).sum() / xp.maximum(df, 1)
    variance = mean_square + epsilon(y) ** 1.44
    return Additive(g, e, residuals * rsqrt(variance), df, mean_square, variance, covariance)
