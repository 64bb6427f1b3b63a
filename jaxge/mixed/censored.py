"""The model behind censored cells, fitted by expectation propagation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import epsilon, safe_divide, safe_sqrt
from jaxge.arrays.numpy_or_jax import namespace, repeat
from jaxge.arrays.sampling import by_row
from jaxge.arrays.shapes import Key, PerEnvironment
from jaxge.kernels.cells import AllCells, Cells, PerCell
from jaxge.mixed import truncated

# A fixed number, with no stop rule, so that the result is smooth in the data and the limits.
SWEEPS = 40


class Priors(NamedTuple):
    """The model's constants, chosen on training series with their lowest values hidden.

    Attributes:
        variance_cells: Pseudo-cells that shrink a noise variance toward the common one.
        loading_spread: The variance of a loading, as a share of its expected square.
        loading_noise: A further such variance, as a share of the noise.
        loading_growth: The power of the noise variance with which loadings grow.
        tail: Multiplies the variance of a hole, whose tail is heavier than the normal's.
        inflation: Multiplies the standard errors.
    """

    variance_cells: float = 8.0
    loading_spread: float = 0.04
    loading_noise: float = 0.05
    loading_growth: float = 0.3
    tail: float = 0.9
    inflation: float = 1.15


class Censored(NamedTuple):
    """The fit, in the units of the table that it was given.

    Attributes:
        mean: Of each cell, given its limits.
        variance: Of each cell, given its limits.
        certainty: The share of its variance that the limits removed.
        centre: Each cell's expectation without its own limits.
        shared: The part of its standard deviation that its genotype's other holes share.
        level: The part that its environment's holes share.
        alone: The part that it shares with no other hole.
        cavity: Its mean and variance as the other cells predict it.
    """

    mean: PerCell
    variance: PerCell
    certainty: PerCell
    centre: PerCell
    shared: PerCell
    level: PerCell
    alone: PerCell
    cavity: tuple[PerCell, PerCell]

    def stand_ins(self) -> tuple[PerCell, PerCell]:
        """What its limits say of each cell, as a value with an error of known variance.

        Observing that would move the cavity just as the limits do, so with these in the censored
        cells' places any Gaussian model of the table is linear again.
        """
        (mean, variance), certainty = self.cavity, self.certainty.clip(1e-6, 1)
        return mean + (self.mean - mean) / certainty, variance * (1 / certainty - 1)

    def draw(self, key: Key, cells: Cells, lower: PerCell, upper: PerCell) -> PerCell:
        """A value for every cell, with about its `mean` and `variance`.

        It is a truncated normal, whose distance from the nearer limit is multiplied by a lognormal
        of mean 1 for each environment. That adds what `Priors.inflation` adds to the variance,
        where the other limit leaves room; the rare value beyond that one is clipped.
        """
        keys, (n, p), dtype = jax.random.split(key, 4), cells.shape, lower.dtype

        def normal(number: int, side: int) -> PerCell:
            return cells.spread(jax.random.normal(keys[number], ((n, p)[side],), dtype), side)

        centre = self.centre + self.shared * normal(0, 0) + self.level * normal(1, 1)
        share = cells.taken(by_row(jax.random.uniform, keys[2], (n, p), dtype))
        drawn = centre + self.alone * truncated.quantile(
            (lower - centre) / self.alone, (upper - centre) / self.alone, share
        )
        below, above = self.mean - lower, upper - self.mean
        nearer, plain = (
            jnp.where(below < above, lower, upper),
            (1 - self.certainty) * self.cavity[1],
        )
        room = jnp.clip(safe_divide(jnp.maximum(below, above), safe_sqrt(self.variance)) - 3, 0, 1)
        lacking = room * jnp.maximum(self.variance - plain, 0)
        spread = jnp.log1p(safe_divide(lacking, plain + (self.mean - nearer) ** 2))
        stretch = jnp.expm1(safe_sqrt(spread) * normal(3, 1) - spread / 2)
        return jnp.clip(drawn + stretch * (drawn - nearer), lower, upper)


class _State(NamedTuple):
    """The parameters, and each cell's Gaussian message about its `score x loading`.

    The message is in natural form: `precision`, and `weighted_mean`, which is precision times mean.
    """

    means: PerEnvironment
    loadings: PerEnvironment
    noise: PerEnvironment
    precision: PerCell
    weighted_mean: PerCell


def fit_censored(
    y: PerCell,
    weights: PerCell,
    censored: PerCell,
    lower: PerCell,
    upper: PerCell,
    priors: Priors = Priors(),  # noqa: B008
    cells: Cells | None = None,
) -> Censored:
    """Fit one factor to a table in which some cells are known only to lie between limits.

        y_ij = mean_j + loading_j score_i + e_ij,   score_i ~ N(0, 1),   e_ij ~ N(0, noise_j / w_ij)

    with w = 2 weight / (1 + weight). Each sweep has two steps.

    1. Expectation propagation (Minka 2001). The other cells of genotype i give its score a mean
       m and a variance v, and so cell ij the prediction N(c, t), with c = mean_j + loading_j m and
       t = loading_j^2 v + noise_j / w_ij. Its value or its limits turn that into a mean mu and a
       variance s. Then slope = (mu - c) / t and curvature = (t - s) / t^2 are all that the cell
       says of the score.
    2. EM. With the expected sums of squares and products Syy, Syz and Szz of environment j,

           loading_j = (Syz + k_j a_j) / (Szz + k_j)
           noise_j   = (Syy - 2 loading_j Syz + loading_j^2 Szz + n0 pooled) / (df_j + n0)

       where a_j, the expected loading, is proportional to noise_j ^ `loading_growth`; k_j is
       noise_j over that loading's prior variance; n0 is `variance_cells`; and pooled is the
       geometric mean of the environments' own estimates.

    `y` is in standard units, and `weights` are 0 in all holes. The limits are finite.

    References:
        Minka (2001), Uncertainty in Artificial Intelligence 17, 362-369.
        https://doi.org/10.48550/arXiv.1301.2294
    """
    xp = namespace(y)
    seen, cells = weights > 0, cells or AllCells(y.shape)
    used = (seen | censored).astype(y.dtype)
    by_column = functools.partial(cells.totals, side=1)
    columnwise = functools.partial(cells.spread, side=1)
    counts, relative = by_column(used), xp.where(seen, 2 * weights / (1 + weights), 1)
    present, floor = (counts > 0).astype(y.dtype), epsilon(y) ** 0.75

    def typical(values: PerEnvironment) -> Array:
        return safe_divide(counts @ values, counts.sum())

    def of_genotype(values: PerCell) -> PerCell:
        return cells.spread(cells.totals(values, 0), 0)

    def cavity(state: _State) -> tuple[PerCell, PerCell]:
        """Each genotype's score as its other cells see it: the mean and the variance."""
        loading = columnwise(state.loadings)
        information, evidence = state.precision * loading**2, state.weighted_mean * loading
        variance = 1 / xp.maximum(1 + of_genotype(information) - information, 1)
        return variance * (of_genotype(evidence) - evidence), variance

    def given_limits(centre: PerCell, variance: PerCell) -> tuple[PerCell, PerCell]:
        sd = xp.sqrt(variance)
        mean, share = truncated.moments((lower - centre) / sd, (upper - centre) / sd)
        return centre + sd * mean, variance * share

    def sweep(state: _State) -> _State:
        # Step 1: what each cell adds to the prediction from its genotype's other cells.
        (score, cavity_variance), loading = cavity(state), columnwise(state.loadings)
        centre, common = columnwise(state.means) + loading * score, loading**2 * cavity_variance
        predictive = common + columnwise(state.noise) / relative
        mean, variance = given_limits(centre, predictive)
        mean, variance = xp.where(seen, y, mean), xp.where(seen, 0, variance)
        slope = used * (mean - centre) / predictive
        curvature = used * (predictive - variance) / predictive**2
        covariance = loading * cavity_variance
        score_mean = score + covariance * slope
        score_variance = xp.maximum(cavity_variance - covariance**2 * curvature, 0)

        def summed(values: PerCell) -> PerEnvironment:
            return by_column(used * relative * values)

        # Step 2: each environment's regression on the scores.
        size = xp.maximum(summed(xp.ones_like(y)), 1)
        y_mean, z_mean = summed(mean) / size, summed(score_mean) / size
        dy, dz = mean - columnwise(y_mean), score_mean - columnwise(z_mean)
        yy, zz = summed(dy * dy + variance), summed(dz * dz + score_variance)
        yz = summed(dy * dz + covariance * variance / predictive)
        # A noisier environment is expected to spread the genotypes more.
        growth = (state.noise / xp.exp(typical(xp.log(state.noise)))) ** priors.loading_growth
        expected = growth * safe_divide(
            present @ (growth * yz / state.noise), present @ (growth**2 * zz / state.noise)
        )
        strength = state.noise / (
            priors.loading_spread * expected**2 + priors.loading_noise * state.noise
        )
        loadings = (yz + strength * expected) / (zz + strength)
        squares = xp.maximum(yy - 2 * loadings * yz + loadings**2 * zz, 0)
        df = xp.maximum(counts - 1 - zz / (zz + strength), 0)
        pooled = xp.exp(typical(xp.log((squares + 0.1 * state.noise) / (df + 0.1) + floor)))
        noise = (squares + priors.variance_cells * pooled) / (df + priors.variance_cells)
        # An environment with nothing but limits would drift without end.
        means = (y_mean - loadings * z_mean) * size / (size + noise / 10)

        # The cells' new messages, measured from the new means.
        retained = 1 - curvature * common
        precision = curvature / retained
        weighted_mean = (slope + curvature * loading * score) / retained
        weighted_mean += precision * columnwise(state.means - means)
        return _State(means, loadings, noise, precision, weighted_mean)

    means = safe_divide(by_column(seen * y), by_column(seen.astype(y.dtype)))
    deviations = seen * (y - columnwise(means))
    within = (xp.square(deviations).sum() + 0.1) / (seen.sum(dtype=y.dtype) + 1)
    half = within / 2 + xp.zeros_like(means)
    first = _State(means, xp.sqrt(half), half, 2 * seen / within, 2 * deviations / within)
    last = repeat(sweep, first, SWEEPS)

    (score, score_variance), whole = cavity(last), xp.ones_like(y)
    level, loading = columnwise(last.means), columnwise(last.loadings)
    of_level = columnwise(last.noise / xp.maximum(counts, 1))
    alone = priors.tail * columnwise(last.noise)
    predictive = loading**2 * score_variance + of_level + alone
    mean, variance = given_limits(level + loading * score, predictive)
    # For the draws, the score is as all of the genotype's cells see it.
    left = 1 / (1 + of_genotype(last.precision * loading**2))
    return Censored(
        mean,
        priors.inflation**2 * variance,
        1 - variance / predictive,
        level + loading * left * of_genotype(last.weighted_mean * loading),
        loading * xp.sqrt(left),
        whole * safe_sqrt(of_level),
        whole * safe_sqrt(alone),
        (level + loading * score, predictive),
    )
