"""The model behind censored cells, fitted by expectation propagation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxge.arrays.numerics import epsilon, safe_divide, safe_sqrt
from jaxge.arrays.sampling import by_row
from jaxge.arrays.shapes import Key, Mask, Matrix, PerEnvironment
from jaxge.kernels import truncated

# A fixed number, with no stop rule, so that the result is smooth in the data and the limits.
SWEEPS = 40


class Priors(NamedTuple):
    """The model's constants, chosen on training series with their lowest values hidden.

    Attributes:
        variance_cells: Pseudo-cells that pull a noise variance toward the common one.
        loading_spread: The variance of a loading, as a share of its expected square.
        loading_noise: A further such variance, as a share of the noise.
        loading_growth: The power of the noise variance with which loadings grow.
        tail: Multiplies the variance of a hole, whose tail is heavier than the normal's.
        doubt: Multiplies the standard errors.
    """

    variance_cells: float = 8.0
    loading_spread: float = 0.04
    loading_noise: float = 0.05
    loading_growth: float = 0.3
    tail: float = 0.9
    doubt: float = 1.15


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
    """

    mean: Matrix
    variance: Matrix
    certainty: Matrix
    centre: Matrix
    shared: Matrix
    level: Matrix
    alone: Matrix

    def draw(self, key: Key, lower: Matrix, upper: Matrix) -> Matrix:
        """A value between the limits for every cell."""
        keys, (n, p), dtype = jax.random.split(key, 3), lower.shape, lower.dtype
        centre = (
            self.centre
            + self.shared * jax.random.normal(keys[0], (n, 1), dtype)
            + self.level * jax.random.normal(keys[1], (p,), dtype)
        )
        share = by_row(jax.random.uniform, keys[2], (n, p), dtype)
        return centre + self.alone * truncated.quantile(
            (lower - centre) / self.alone, (upper - centre) / self.alone, share
        )


class _State(NamedTuple):
    """The parameters, and each cell's Gaussian message about its `score x loading`.

    The message is in natural form: `precision`, and `pull`, which is precision times mean.
    """

    means: PerEnvironment
    loadings: PerEnvironment
    noise: PerEnvironment
    precision: Matrix
    pull: Matrix


def fit_censored(
    y: Matrix,
    weights: Matrix,
    censored: Mask,
    lower: Matrix,
    upper: Matrix,
    priors: Priors = Priors(),  # noqa: B008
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
    seen = weights > 0
    used = (seen | censored).astype(y.dtype)
    counts, present = used.sum(0), (used.sum(0) > 0).astype(y.dtype)
    relative = jnp.where(seen, 2 * weights / (1 + weights), 1)
    floor = epsilon(y) ** 0.75

    def typical(values: PerEnvironment) -> Array:
        return safe_divide(counts @ values, counts.sum())

    def cavity(state: _State) -> tuple[Matrix, Matrix]:
        """Each genotype's score as its other cells see it: the mean and the variance."""
        information, evidence = state.precision * state.loadings**2, state.pull * state.loadings
        variance = 1 / jnp.maximum(1 + information.sum(1, keepdims=True) - information, 1)
        return variance * (evidence.sum(1, keepdims=True) - evidence), variance

    def given_limits(centre: Matrix, variance: Matrix) -> tuple[Matrix, Matrix]:
        sd = jnp.sqrt(variance)
        mean, share = truncated.moments((lower - centre) / sd, (upper - centre) / sd)
        return centre + sd * mean, variance * share

    def sweep(state: _State, _: None) -> tuple[_State, None]:
        # Step 1: what each cell adds to the prediction from its genotype's other cells.
        score, cavity_variance = cavity(state)
        centre, common = state.means + state.loadings * score, state.loadings**2 * cavity_variance
        predictive = common + state.noise / relative
        mean, variance = given_limits(centre, predictive)
        mean, variance = jnp.where(seen, y, mean), jnp.where(seen, 0, variance)
        slope = used * (mean - centre) / predictive
        curvature = used * (predictive - variance) / predictive**2
        covariance = state.loadings * cavity_variance
        score_mean = score + covariance * slope
        score_variance = jnp.maximum(cavity_variance - covariance**2 * curvature, 0)

        def summed(values: Matrix) -> PerEnvironment:
            return (used * relative * values).sum(0)

        # Step 2: each environment's regression on the scores.
        size = jnp.maximum(summed(jnp.ones_like(y)), 1)
        y_mean, z_mean = summed(mean) / size, summed(score_mean) / size
        dy, dz = mean - y_mean, score_mean - z_mean
        yy, zz = summed(dy * dy + variance), summed(dz * dz + score_variance)
        yz = summed(dy * dz + covariance * variance / predictive)
        # A noisier environment is expected to spread the genotypes more.
        growth = (state.noise / jnp.exp(typical(jnp.log(state.noise)))) ** priors.loading_growth
        expected = growth * safe_divide(
            present @ (growth * yz / state.noise), present @ (growth**2 * zz / state.noise)
        )
        strength = state.noise / (
            priors.loading_spread * expected**2 + priors.loading_noise * state.noise
        )
        loadings = (yz + strength * expected) / (zz + strength)
        squares = jnp.maximum(yy - 2 * loadings * yz + loadings**2 * zz, 0)
        df = jnp.maximum(counts - 1 - zz / (zz + strength), 0)
        pooled = jnp.exp(typical(jnp.log((squares + 0.1 * state.noise) / (df + 0.1) + floor)))
        noise = (squares + priors.variance_cells * pooled) / (df + priors.variance_cells)
        # An environment with nothing but limits would drift without end.
        means = (y_mean - loadings * z_mean) * size / (size + noise / 10)

        # The cells' new messages, measured from the new means.
        retained = 1 - curvature * common
        precision = curvature / retained
        pull = (slope + curvature * state.loadings * score) / retained
        pull += precision * (state.means - means)
        return _State(means, loadings, noise, precision, pull), None

    means = safe_divide((seen * y).sum(0), seen.sum(0, dtype=y.dtype))
    within = (jnp.square(seen * (y - means)).sum() + 0.1) / (seen.sum(dtype=y.dtype) + 1)
    spread = within + jnp.zeros_like(means)
    first = _State(
        means, jnp.sqrt(spread / 2), spread / 2, 2 * seen / spread, 2 * seen * (y - means) / spread
    )
    last = lax.scan(jax.checkpoint(sweep), first, length=SWEEPS)[0]

    score, doubt = cavity(last)
    centre, common = last.means + last.loadings * score, last.loadings**2 * doubt
    level, alone = last.noise / jnp.maximum(counts, 1), priors.tail * last.noise
    mean, variance = given_limits(centre, common + level + alone)
    # For the draws, the score is as all of the genotype's cells see it.
    left = 1 / (1 + (last.precision * last.loadings**2).sum(1, keepdims=True))
    score = left * (last.pull * last.loadings).sum(1, keepdims=True)
    whole = jnp.ones_like(y)
    return Censored(
        mean,
        priors.doubt**2 * variance,
        1 - variance / (common + level + alone),
        last.means + last.loadings * score,
        last.loadings * jnp.sqrt(left),
        whole * safe_sqrt(level),
        whole * safe_sqrt(alone),
    )
