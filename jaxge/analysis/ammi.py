"""AMMI: additive main effects and multiplicative interaction."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy import special

from jaxge.analysis.components import (
    EnvironmentScores,
    GenotypeScores,
    PerTerm,
    interaction,
    shares,
    signed_svd,
    summed_terms,
)
from jaxge.analysis.observed import observed_squares
from jaxge.arrays import lapack
from jaxge.arrays.numerics import compiled, numerics
from jaxge.arrays.shapes import (
    Key,
    MaskLike,
    Matrix,
    Number,
    PerEnvironment,
    PerGenotype,
    Scalar,
    TableLike,
)
from jaxge.batching import chunks
from jaxge.core import checks

# With holes each term takes a table, so a large trial's later terms are given as one.
_MOST_NUMBERS = 2**24


class Ammi(NamedTuple):
    """All min(n, p) - 1 terms; each singular value is split evenly between the scores."""

    mean: Scalar
    genotype_effects: PerGenotype
    environment_effects: PerEnvironment
    singular_values: PerTerm
    shares: PerTerm
    genotype_scores: GenotypeScores
    environment_scores: EnvironmentScores

    @numerics
    def fitted(self, rank: int = 1) -> Matrix:
        """The main effects plus the first `rank` terms."""
        checks.whole("rank", rank)
        main = self.genotype_effects[..., :, None] + self.environment_effects[..., None, :]
        return (
            self.mean[..., None, None]
            + main
            + summed_terms(self.genotype_scores, self.environment_scores, rank)
        )


class Source(NamedTuple):
    """Rows of an ANOVA. `f` is NaN without an error variance or degrees of freedom."""

    sum_of_squares: Array
    df: Array
    mean_square: Array
    f: Array
    error_df: Array

    @property
    def p_value(self) -> np.ndarray:
        """The chance of a larger F, by SciPy; from chi-squared if `error_df` is infinite."""
        df, f = np.asarray(self.df), np.asarray(self.f)
        error_df = np.asarray(self.error_df)
        return np.where(
            np.isinf(error_df), special.chdtrc(df, df * f), special.fdtrc(df, error_df, f)
        )


class Anova(NamedTuple):
    """The AMMI analysis of variance.

    Attributes:
        genotypes: Their main effect.
        environments: Their main effect.
        interaction: With one degree of freedom less for each imputed cell.
        terms: Each term, with Gollob's test, which finds too many.
        residuals: What is left after 0, 1, ... terms, with Cornelius's F_R test.
    """

    genotypes: Source
    environments: Source
    interaction: Source
    terms: Source
    residuals: Source


class BlockedAnova(NamedTuple):
    """An `Anova` with its row of replicates within environments, which tests the environments."""

    genotypes: Source
    environments: Source
    interaction: Source
    terms: Source
    residuals: Source
    replicates: Source


class Bootstrap(NamedTuple):
    """For term k: its share of terms k and beyond, and how often noise reaches that."""

    statistic: Float[Array, " terms"]
    p_value: Float[Array, " terms"]


def ammi(x: TableLike) -> Ammi:
    """The AMMI decomposition of a complete table.

    With U D V' the SVD of the table less both main effects, the model is

        x_ij = mean + genotype_i + environment_j + sum over k of d_k u_ik v_jk

    The scores are `u sqrt(d)` and `v sqrt(d)`. In each term, the environment with the largest
    absolute score is positive.

    References:
        Gauch (1988), Biometrics 44, 705-715. https://doi.org/10.2307/2531585

    Examples:
        >>> import jaxge, numpy as np
        >>> fit = jaxge.ammi(np.outer([1.0, 2, 3], [2, 4, 9]))
        >>> round(float(fit.genotype_effects[2]), 3), round(float(fit.shares[0]), 3)
        (5.0, 1.0)
    """
    return _ammi(checks.complete_table(x))


def ammi_of(x: Matrix) -> Ammi:
    """The formulas of `ammi`, without its checks, for a NumPy or a JAX array."""
    mean = x.mean()
    centred = x - mean
    u, d, v = signed_svd(interaction(centred), min(x.shape) - 1)
    root = x.__array_namespace__().sqrt(d)
    return Ammi(mean, centred.mean(1), centred.mean(0), d, shares(d), u * root, v * root)


_ammi = compiled()(ammi_of)


def ammi_anova(
    x: TableLike,
    *,
    imputed: Number | MaskLike = 0,
    error_variance: Number | None = None,
    error_df: Number | None = None,
    replicates: Number = 1,
    blocking: tuple[Number, Number] | None = None,
) -> Anova | BlockedAnova:
    """The ANOVA of a complete or completed table of cell means, on the scale of plots.

    For n genotypes, p environments and r replicates, term k has the sum of squares `r d_k^2`.
    Its degrees of freedom are `n + p - 1 - 2k` (Gollob), and those left after k terms are
    `(n - 1 - k)(p - 1 - k) - imputed` (Cornelius). Each F is a mean square over `error_variance`.

    Args:
        x: The table.
        imputed: True in the cells that were imputed. The sums of squares are then those of the
            others, with environments first; beyond 2^24 / (n p) terms, the rest count as one.
            A mere count corrects only the degrees of freedom.
        error_variance: Of a single plot; without it nothing is tested.
        error_df: Its degrees of freedom; by default it is taken as known.
        replicates: Plots behind each cell; their harmonic mean if they are unequal.
        blocking: The sum of squares and degrees of freedom of replicates within environments.
            The result then has that row too, as `replicates`.

    References:
        Gollob (1968), Psychometrika 33, 73-115. https://doi.org/10.1007/BF02289676

        Cornelius, Seyedsadr and Crossa (1992), Theoretical and Applied Genetics 84, 161-172.
    """
    x = checks.complete_table(x)
    if np.ndim(imputed):
        checks.same_shape("imputed", imputed, x)
    else:
        checks.whole("imputed", imputed)
    for name, value in (
        ("error_variance", error_variance),
        ("error_df", error_df),
        ("replicates", replicates),
    ):
        if value is not None:
            checks.number(name, value, strict=True)
    error = (
        np.nan if error_variance is None else error_variance,
        np.inf if error_df is None else error_df,
    )
    for value in blocking or ():
        checks.number("blocking", value)
    return _anova(x, jnp.asarray(imputed), *error, replicates, blocking)


def anova_of(
    x: Matrix,
    imputed: Number,
    error_variance: Number,
    error_df: Number,
    replicates: Number,
    blocking: tuple[Number, Number] | None,
    squares: tuple[Scalar, Scalar, PerTerm] | None = None,
) -> Anova | BlockedAnova:
    """The formulas of `ammi_anova`, without its checks, for a NumPy or a JAX array.

    The sums of `squares` of genotypes, environments and terms are by default those of all cells.
    """
    xp, (n, p) = x.__array_namespace__(), x.shape
    if squares is None:
        fit = ammi_of(x)
        rows, columns, terms = map(xp.square, fit[1:4])
        squares = p * rows.sum(), n * columns.sum(), terms

    def source(squares: Array, df: Number) -> Source:
        df = xp.maximum(xp.asarray(df, x.dtype), 0)
        mean_square = xp.where(df > 0, replicates * squares / df, xp.nan)
        return Source(
            replicates * squares,
            df,
            mean_square,
            mean_square / error_variance,
            xp.full_like(df, error_df),
        )

    terms, earlier_terms = squares[2], xp.arange(min(x.shape) - 1)
    residual_df = (n - 1 - earlier_terms) * (p - 1 - earlier_terms) - imputed
    residuals = source(xp.cumsum(terms[::-1])[::-1], residual_df)
    anova = Anova(
        source(squares[0], n - 1),
        source(squares[1], p - 1),
        jax.tree.map(lambda a: a[0], residuals),
        source(terms, xp.minimum(n + p - 3 - 2 * earlier_terms, residual_df)),
        residuals,
    )
    if blocking is None:
        return anova
    blocks = source(xp.asarray(blocking[0], x.dtype) / replicates, blocking[1])
    f = anova.environments.mean_square / blocks.mean_square
    environments = anova.environments._replace(f=f, error_df=blocks.df)
    return BlockedAnova(*anova._replace(environments=environments), blocks)


@compiled()
def _anova(x: Matrix, imputed: Array, *error: Any) -> Anova | BlockedAnova:
    if not imputed.ndim:
        return anova_of(x, imputed, *error)
    most = max(4, _MOST_NUMBERS // x.size)
    of_observed = lapack.serial_with_derivative(lambda y, w: list(observed_squares(y, w, most)))
    squares = tuple(of_observed(x, (imputed == 0).astype(x.dtype)))
    return anova_of(x, (imputed != 0).sum(), *error, squares=squares)  # type: ignore[misc,arg-type]


def ammi_bootstrap(
    key: Key, x: TableLike, *, samples: int = 1000, terms: int = 5, model: str = "ammi"
) -> Bootstrap:
    """The simple parametric bootstrap test for the number of terms (Forkman and Piepho 2014).

    Keep terms up to the first that is not significant. The test needs no replicates. It
    takes every cell as observed: a single imputation makes it too liberal, so run it over
    the tables of `multiple_impute`.

    The statistic of term k is `d_k^2 / (d_k^2 + d_(k+1)^2 + ...)`. Its p-value is how often the
    first term of a table of standard normal noise has a larger share. That table has as many rows
    and columns as the degrees of freedom that centring and the earlier terms leave.

    Args:
        key: A random key.
        x: A complete table.
        samples: Tables of noise for each term.
        terms: How many to test. The last possible term cannot be tested.
        model: `"ammi"` or `"gge"`.

    References:
        Forkman and Piepho (2014), Biometrics 70, 639-647. https://doi.org/10.1111/biom.12162
    """
    checks.choice("model", model, ("ammi", "gge"))
    x = checks.complete_table(x)
    return _bootstrap(key, x, checks.size("samples", samples), checks.size("terms", terms), model)


@compiled("samples", "terms", "model")
def _bootstrap(key: Key, x: Matrix, samples: int, terms: int, model: str) -> Bootstrap:
    rows, columns = x.shape[0] - 1, x.shape[1] - (model == "ammi")
    squares = jnp.square(
        lapack.singular_values(interaction(x) if model == "ammi" else x - x.mean(0))
    )
    tested = jnp.arange(min(terms, min(rows, columns) - 1))
    statistic = (squares / jnp.cumsum(squares[::-1])[::-1])[: len(tested)]

    def p_value(k: Array) -> Array:
        inside = (jnp.arange(rows)[:, None] >= k) & (jnp.arange(columns) >= k)

        def null(_: None, key: Key) -> Array:
            noise = jnp.where(inside, jax.random.normal(key, inside.shape, x.dtype), 0)
            return shares(lapack.singular_values(noise))[0]

        null_shares = chunks.map_batch(
            null, None, jax.random.split(key, samples), chunks.fitting(x.size), None
        )
        return (null_shares > statistic[k]).mean(dtype=x.dtype)

    return Bootstrap(statistic, lax.map(p_value, tested) if len(tested) else statistic)
