"""The regression of each trait on the others, by generalised least squares.

With z_sij trait s in standard units, completed by its own fit, g_si its mean over the environments
and w_sij = z_sij - g_si, trait t has the mean

    sum over s other than t of (a_s + c_s + a_sj) g_si + (b_s + c_s + b_sj) w_sij

So a is what the traits share through a genotype, b what they share through its interaction and a
cell's error, and c both alike. The a_sj and b_sj let each environment differ, as where lateness
costs yield only at a dry site. The errors have the covariance that trait t's own fit found.

Every coefficient is normal about 0, with a variance that is estimated for each kind and each trait.
They are then multiplied by the chance that there is any such relation, so those of unrelated traits
vanish. The constants were chosen on the training trials.

References:
    MacKay (1992), Neural Computation 4, 415-447, for the updates of the variances.
    Denis (1988), Statistics 19, 123-132, for the environments' own slopes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxge.arrays.numerics import epsilon, safe_divide, safe_sqrt
from jaxge.arrays.products import diagonal, fused_sum, outer
from jaxge.arrays.shapes import Matrix, PerEnvironment, PerGenotype, Scalar
from jaxge.default.factors.additive import ENVIRONMENTS, GENOTYPES, precision_of
from jaxge.default.prediction import Prediction
from jaxge.kernels.cells import PerCell, cells_of
from jaxge.kernels.definite import inverted
from jaxge.kernels.spectral import matrix_function

# The first prior variances, summed over the other traits: of a, b and c; and of a_j and b_j.
_COMMON, _LOCAL = (0.03, 0.02, 0.2), (0.03, 0.01)
_COMMON_ROUNDS, _LOCAL_ROUNDS = 8, 3
# The degrees of freedom with which one trait's prior variance is held to that of its kind.
_ALIKE = 1.5
# Standard values level off here, so that a few outliers cannot make a relation.
_LARGEST = 3
# An environment's sd is believed as far as it has more cells than this.
_CELLS_FOR_AN_SD = 40


class Standard(NamedTuple):
    """One trait in standard units; or, with a first axis on every field, all of them.

    Attributes:
        scale: Of each environment.
        means: The g.
        interactions: The w; 0 where the trait was not measured.
        std_error: Of z, which is 0 where it was observed.
        residuals: Of the observed cells, over their standard errors.
        precisions: Of the observed cells about their genotype's effect; 0 in the holes.
        loadings: Of that effect, whose variance is 1.
    """

    scale: PerEnvironment
    means: PerGenotype
    interactions: Matrix
    std_error: Matrix
    residuals: Matrix
    precisions: Matrix
    loadings: PerEnvironment

    @classmethod
    def of(cls, x: Matrix, weights: Matrix, trust: Matrix, alone: Prediction) -> "Standard":
        """From a trait's own fit. If that is not finite, the trait tells the others nothing."""
        assert alone.parts
        population, known = alone.parts.population, (weights > 0) * trust * alone.finite
        total = jnp.square(population.loadings).sum(1) + population.own_variances
        measured = (known > 0).any(0) & (total > 0)
        counts, total = known.sum(0), jnp.where(measured, total, 1)
        share = measured * safe_divide(1, measured.sum(dtype=x.dtype))
        log_sd = jnp.log(total) / 2
        typical = share @ log_sd
        gap = measured * (log_sd - typical)
        # A large gap is no sampling error.
        gap *= 1 - _CELLS_FOR_AN_SD / (_CELLS_FOR_AN_SD + counts) / (1 + jnp.square(gap / 1.5))
        scale = jnp.exp(typical + gap)

        def standard(values: Array) -> Array:
            return jnp.where(measured, values, 0) / scale

        residuals = known * (jnp.where(known > 0, x, alone.fit) - alone.fit)
        z, std_error = (
            _levelled(standard(alone.fit + residuals - population.means)),
            alone.std_error,
        )
        loadings = standard(population.loadings[:, 0])
        own = standard(standard(total)) - jnp.square(loadings) + 1e-3
        return cls(
            measured.any() * scale,
            z @ share,
            measured * (z - (z @ share)[:, None]),
            standard((1 - known) * std_error),
            _levelled(safe_divide(standard(residuals), standard(std_error))),
            jnp.where(measured, precision_of(weights), 0) / own,
            loadings,
        )


def _levelled(z: Array) -> Array:
    return z * lax.rsqrt(jnp.sqrt(1 + (z / _LARGEST) ** 4))


class Explained(NamedTuple):
    """What the other traits say of each trait's cells, in its own units.

    Attributes:
        mean: The regression's.
        from_holes: Its standard error because the other traits were not all observed in the cell.
        from_coefficients: And because the coefficients are estimates.
        inflation: The variance of new errors over that of the residuals.
    """

    mean: Float[Array, "*traits n p"]
    from_holes: Float[Array, "*traits n p"]
    from_coefficients: Float[Array, "*traits n p"]
    inflation: Float[Array, "*traits"]


def error_correlations(traits: Standard) -> Float[Array, "traits traits"]:
    """Of the residuals in cells that have both traits; shrunk, and made positive definite."""
    residuals, seen = (a.reshape(len(a), -1) for a in (traits.residuals, traits.precisions > 0))
    seen, identity = seen.astype(residuals.dtype), jnp.eye(len(seen), dtype=residuals.dtype)
    squares, cells = jnp.square(residuals) @ seen.T, seen @ seen.T
    found = safe_divide(residuals @ residuals.T, safe_sqrt(squares * squares.T))
    # Their sampling variance is about (1 - r^2)^2 / cells, and that of the true ones 0.1.
    found *= cells / (cells + 10 * jnp.square(1 - found**2) + 1e-3)
    definite = matrix_function(_positive, jnp.where(identity > 0, 1, found)[..., None], None)[
        ..., 0
    ]
    return definite * outer(lax.rsqrt(jnp.diagonal(definite)))


def _positive(eigenvalues: Array, _: None) -> Array:
    return (eigenvalues + jnp.sqrt(eigenvalues**2 + 1e-4)) / 2


def regressed(traits: Standard, correlations: Array, listed: int | None) -> Explained:
    """Each trait on the others. `listed` is the length of a list that holds any one's cells."""
    informative, count = traits.precisions.any((1, 2)), len(traits.scale)

    def one(number: Array) -> Explained:
        others = (informative & (jnp.arange(count) != number)).astype(traits.scale.dtype)
        own = jax.tree.map(lambda a: a[number], traits)
        return _explained(own, traits, others, correlations, listed)

    return lax.map(one, jnp.arange(count))


def _explained(
    own: Standard, traits: Standard, others: Array, correlations: Array, listed: int | None
) -> Explained:
    cells, count = cells_of(own.precisions > 0, listed), len(others)
    precisions, used = cells.taken(own.precisions), jnp.tile(others, 2)
    loadings = cells.spread(own.loadings, ENVIRONMENTS)
    per_environment = safe_divide(1, cells.totals(precisions, ENVIRONMENTS))
    effect_variance = 1 / (1 + cells.totals(precisions * loadings**2, GENOTYPES))

    def absorbed(values: PerCell) -> tuple[Array, ...]:
        """The environments' means, the rest, the genotypes' effects on it, and what they leave."""
        centre = per_environment * cells.totals(precisions * values, ENVIRONMENTS)
        values -= cells.spread(centre, ENVIRONMENTS)
        effects = effect_variance * cells.totals(precisions * loadings * values, GENOTYPES)
        return centre, values, effects, values - loadings * cells.spread(effects, GENOTYPES)

    def parts(means: PerGenotype, interactions: Matrix) -> tuple[PerCell, PerCell]:
        w = cells.taken(interactions)
        return cells.spread(means, GENOTYPES) + 0 * w, w

    covariates = jnp.concatenate(jax.vmap(parts)(traits.means, traits.interactions))
    centres, x, effects, left = jax.vmap(lambda a, flag: absorbed(flag * a))(covariates, used)
    *_, y_effects, y_left = absorbed(jnp.add(*parts(own.means, own.interactions)))

    # As sums of squares, which rounding cannot make indefinite.
    both = jnp.concatenate([left, y_left[None]]).reshape(2 * count + 1, -1)
    of_both = jnp.concatenate([effects, y_effects[None]])
    gram = (both * precisions.ravel()) @ both.T + of_both @ of_both.T
    df = jnp.maximum((precisions > 0).sum() - (per_environment > 0).sum(), 0).astype(gram.dtype)
    kinds = np.kron([[1, 0, 1], [0, 1, 1]], np.eye(count)).astype(gram.dtype)
    information, right = kinds.T @ gram[:-1, :-1] @ kinds, kinds.T @ gram[:-1, -1:]
    common = _ridge(
        information[..., None], right, gram[-1, -1], df, _COMMON, others, _COMMON_ROUNDS
    )
    slopes, covariance = kinds @ common.mean[:, 0], kinds @ common.covariance[..., 0] @ kinds.T

    # The environments are taken one at a time, each given the genotypes' cells in all others.
    residuals = precisions * (y_left - jnp.tensordot(slopes, left, 1))
    left_out = precisions * (
        1 - precisions * loadings**2 * cells.spread(effect_variance, GENOTYPES)
    )
    right = jax.vmap(lambda a: cells.totals(residuals * a, ENVIRONMENTS))(x)
    information, df_left = cells.column_grams(left_out, x), jnp.maximum(df - common.df, 0)
    local = _ridge(information, right, common.misfit, df_left, _LOCAL, others, _LOCAL_ROUNDS)
    slopes = slopes[:, None] + local.mean

    def in_environment(column: tuple[Array, ...]) -> tuple[Array, ...]:
        w, std_error, centre, slope, of_slope, loading = column
        x = used[:, None] * jnp.concatenate([traits.means, w]) - centre[:, None]
        left, errors = x - loading * effects, slope[count:, None] * std_error
        uncertain = fused_sum(left * (covariance @ left) + x * (of_slope @ x), 0)
        return (
            slope @ x,
            safe_sqrt(fused_sum(errors * (correlations @ errors), 0)),
            safe_sqrt(uncertain),
        )

    columns = traits.interactions, traits.std_error, centres, slopes, local.covariance, own.loadings
    columns = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), columns)
    # All environments at once, unless their covariates would not stay in the cache.
    at_once = len(own.scale) if traits.precisions.size <= 2**18 else 1
    mean, *errors = (a.T * own.scale for a in lax.map(in_environment, columns, batch_size=at_once))
    spent = common.df + local.df
    return Explained(mean, errors[0], errors[1], 1 + spent / jnp.maximum(df - spent, 2))


class _Ridge(NamedTuple):
    """Coefficients, the degrees of freedom that they take, and the sum of squares they leave."""

    mean: Float[Array, "terms regressions"]
    covariance: Float[Array, "terms terms regressions"]
    df: Scalar
    misfit: Scalar


def _ridge(
    information: Float[Array, "terms terms regressions"],
    right: Float[Array, "terms regressions"],
    total: Scalar,
    df: Scalar,
    first: tuple[float, ...],
    others: Float[Array, " traits"],
    rounds: int,
) -> _Ridge:
    """Regressions that share their prior variances and their residual variance.

    `total` is their sum of squares, on `df` degrees of freedom. The terms are each kind's traits.
    """
    start = jnp.array(first, total.dtype)[:, None] / jnp.maximum(others.sum(), 1)
    identity, total = jnp.eye(len(right), dtype=total.dtype)[..., None], total + 1e-6
    # Collinear traits must not leave a pivot that is all rounding error.
    information += epsilon(total) ** 0.7 * identity * information
    null = (total + 2) / (df + 2)

    def update(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple]:
        of_kinds, prior, variance = state
        sd = jnp.sqrt(prior).reshape(-1, 1)
        shrunk, logdet = inverted(identity + outer(sd) * information / variance)
        mean = sd * fused_sum(shrunk * (sd * right), 1) / variance
        taken = (1 - diagonal(shrunk)).sum(1).reshape(prior.shape).clip(0)
        squares = jnp.square(mean).sum(1).reshape(prior.shape)
        penalised = jnp.maximum(total - (mean * right).sum(), 1e-4 * total)
        misfit = jnp.maximum(penalised - variance * (squares / prior).sum(), 1e-4 * total)
        evidence = (df + 2) * jnp.log((total + 2 * null) / (penalised + 2 * null)) - logdet.sum()
        found = _Ridge(mean, outer(sd) * shrunk, taken.sum(), misfit), evidence / 2

        scatter = (squares * of_kinds / prior).sum(1, keepdims=True)
        of_kinds = (scatter + start / 10) / (taken.sum(1, keepdims=True) + 1)
        prior = (squares + _ALIKE * of_kinds) / (taken + _ALIKE)
        variance = (misfit + 2 * variance) / (jnp.maximum(df - taken.sum(), 0) + 2)
        return (of_kinds, prior, variance), found

    state: tuple[Array, ...] = start, start + 0 * others, null
    found = lax.scan(update, state, length=rounds)[1]
    ridge, evidence = jax.tree.map(lambda a: a[-1], found)
    # The variances were fitted to the same cells, so the log of the Bayes factor is not taken raw.
    chance = jax.nn.sigmoid(1.5 * evidence - 1)
    scaled = jax.tree.map(lambda a: chance * a, ridge)
    return scaled._replace(misfit=total - chance * (total - ridge.misfit))
