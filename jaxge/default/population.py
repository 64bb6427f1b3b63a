"""`Population`: the distribution of one genotype's values across the environments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxge.arrays.numerics import compiled, numerics, safe_divide, safe_sqrt
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.products import fused_sum, outer
from jaxge.arrays.sampling import normal_rows
from jaxge.arrays.shapes import Key, Mask, Matrix, PerEnvironment, PerGenotype
from jaxge.core import checks
from jaxge.errors import ArgumentError
from jaxge.kernels.definite import inverted, roots
from jaxge.mixed import truncated

# Of a row's Student's t. It was chosen on held-out genotypes of the training trials.
_DF = 10


class NewGenotypes(NamedTuple):
    """Predictions for genotypes that were not in the table.

    Attributes:
        completed: Their rows, with the holes filled; NaN where that cannot be done.
        std_error: For the value that would have been observed; 0 in observed cells.
    """

    completed: Float[Array, "*rows p"]
    std_error: Float[Array, "*rows p"]


class Scores(NamedTuple):
    """What some cells of each row say of its scores."""

    mean: Float[Array, "n terms"]
    covariance: Float[Array, "terms terms n"]
    logdet: PerGenotype


class Population(NamedTuple):
    """A factor-analytic distribution of rows. All its leaves are floats, so optax can train it.

        y = means + loadings @ scores + specific + noise,    scores with covariance I

    A row is multivariate t with 10 degrees of freedom, for some genotypes vary more than others.
    An environment whose variances are 0 is constant, or is padding: it has no density and tells
    nothing, so its cells are left out.

    Attributes:
        means: Of the environments.
        loadings: The first column is how each environment shows a genotype's general merit.
        specific_variances: Of the interaction that the loadings leave, as they are uncertain.
        noise_variances: Of a cell of typical weight about its genetic value.
        estimation_variances: What a new row varies by besides, because all these are estimates.
    """

    means: PerEnvironment
    loadings: Float[Array, "p terms"]
    specific_variances: PerEnvironment
    noise_variances: PerEnvironment
    estimation_variances: PerEnvironment

    @property
    @numerics
    def covariance(self) -> Float[Array, "p p"]:
        """Between the environments, noise included."""
        identity = namespace(self.means).eye(self.means.shape[-1], dtype=self.means.dtype)
        own = self.specific_variances + self.noise_variances
        return self.loadings @ self.loadings.mT + identity * own[..., None]

    @property
    @numerics
    def correlations(self) -> Float[Array, "p p"]:
        """Likewise. A constant environment has 0 with all others."""
        xp, covariance = namespace(self.means), self.covariance
        scale = safe_divide(1, safe_sqrt(xp.diagonal(covariance, 0, -2, -1)))
        correlations = covariance * scale[..., None] * scale[..., None, :]
        return xp.where(xp.eye(scale.shape[-1], dtype=bool), 1, correlations)

    @property
    def own_variances(self) -> PerEnvironment:
        """A new row's variance about the factors."""
        return self.specific_variances + self.noise_variances + self.estimation_variances

    def rescaled(self, shift: Array, scale: Array, wider: ArrayLike = 1) -> "Population":
        """Of `shift + scale x` the rows, with sds about the factors that are `wider` besides."""
        variances = (
            namespace(scale, self.means).square(scale * wider) * variance for variance in self[2:]
        )
        return Population(shift + scale * self.means, (scale * self.loadings.T).T, *variances)

    def standard_rows(self, key: Key, count: int) -> Matrix:
        """Normal rows with these correlations, a mean of 0 and a variance of 1."""
        root = jnp.concatenate([self.loadings, safe_sqrt(self.own_variances)[:, None]], 1)
        root *= safe_divide(1, safe_sqrt(jnp.square(root).sum(1, keepdims=True)))
        terms = self.loadings.shape[1]
        z = normal_rows(key, (count, terms + len(root)), root.dtype)
        return z[:, :terms] @ root[:, :-1].T + z[:, terms:] * root[:, -1]

    def predict(
        self, rows: Float[ArrayLike, "*rows p"], observed: Bool[ArrayLike, "*rows p"] | None = None
    ) -> NewGenotypes:
        """The mean and the sd of each hole, given its row's observed cells."""
        return predict_within(self, rows, observed, None)

    def log_prob(
        self, rows: Float[ArrayLike, "*rows p"], observed: Bool[ArrayLike, "*rows p"] | None = None
    ) -> Float[Array, "*rows"]:
        """The log density of each row's observed cells; 0 if it has none."""
        return _log_prob(self, *_checked(self, rows, observed))


def scores_given(population: Population, deviations: Matrix, precisions: Matrix) -> Scores:
    """From the cells' deviations from the means, and their precisions about the factors."""
    loadings = population.loadings.T
    identity = jnp.eye(len(loadings), dtype=loadings.dtype)[..., None]
    covariance, logdet = inverted(identity + outer(loadings) @ precisions.T)
    return Scores(
        fused_sum(covariance * (loadings @ (precisions * deviations).T), 1).T, covariance, logdet
    )


class Split(NamedTuple):
    """A complete table, as genetic values and noise.

    Attributes:
        population: Of its rows.
        precisions: Of each cell about the factors.
        shares: Of that variance, the part that is noise.
    """

    population: Population
    precisions: Matrix
    shares: Matrix

    @classmethod
    def of(cls, population: Population, weights: Matrix) -> "Split":
        """For cells whose noise variances are divided by these weights."""
        noise = population.noise_variances / weights
        precisions = safe_divide(1, population.own_variances - population.noise_variances + noise)
        return cls(population, precisions, noise * precisions)

    def expected(self, table: Matrix) -> tuple[Scores, Matrix]:
        """The scores, and the noise that is expected in each cell."""
        deviations = jnp.where(self.precisions > 0, table - self.population.means, 0)
        scores = scores_given(self.population, deviations, self.precisions)
        return scores, self.shares * (deviations - scores.mean @ self.population.loadings.T)

    def noise(self, key: Key, table: Matrix) -> Matrix:
        """A draw of the noise, given the table."""
        (scores, expected), keys = self.expected(table), jax.random.split(key)
        of_scores = normal_rows(keys[0], scores.mean.shape, table.dtype)
        moved = fused_sum(roots(scores.covariance) * of_scores.T, 1).T @ self.population.loadings.T
        sd = safe_sqrt(
            self.shares * (self.population.own_variances - self.population.noise_variances)
        )
        own = sd * normal_rows(keys[1], table.shape, table.dtype)
        return expected + self.shares * moved + own


def predict_within(
    population: Population, rows: ArrayLike, observed: ArrayLike | None, bounds: tuple | None
) -> NewGenotypes:
    """`Population.predict`, with each hole's distribution cut off at any bounds."""
    return _predict(population, *_checked(population, rows, observed), bounds)


def _checked(
    population: Population, rows: ArrayLike, observed: ArrayLike | None
) -> tuple[Array, Array]:
    if population.means.ndim != 1:
        raise ArgumentError("this is a stack of models: call its methods under jax.vmap")
    values, p = checks.as_floats(checks.real_numbers(rows, "rows")), len(population.means)
    if values.shape[-1:] != (p,):
        raise ArgumentError(
            f"rows must have a last axis of the {p} environments, not the shape {values.shape}"
        )
    seen = ~jnp.isnan(values) if observed is None else checks.as_mask(observed)
    if seen.shape != values.shape:
        raise ArgumentError(
            f"observed must have the shape of rows, {values.shape}, not {seen.shape}"
        )
    return values, seen & ~np.ma.getmaskarray(rows) if np.ma.isMaskedArray(rows) else seen


def _conditioned(
    population: Population, rows: Matrix, observed: Mask
) -> tuple[Scores, PerGenotype, PerGenotype, PerGenotype]:
    """The scores; and each row's number of cells, squared distance, and log-determinant."""
    # An environment of which nothing is known spoils only the rows that have a value there.
    own = jnp.nan_to_num(population.own_variances)
    population = population._replace(loadings=jnp.nan_to_num(population.loadings))
    precisions = observed * safe_divide(1, own)
    deviations = jnp.where(observed, jnp.where(observed, rows, 0) - population.means, 0)
    scores = scores_given(population, deviations, precisions)
    # As a sum of squares, because Woodbury's difference loses all digits where noise is small.
    residuals = deviations - scores.mean @ population.loadings.T
    distance = (precisions * residuals * residuals).sum(1) + jnp.square(scores.mean).sum(1)
    counted = (observed & (own != 0)).astype(own.dtype)
    logdet = scores.logdet + counted @ jnp.log(jnp.where(own == 0, 1, own))
    return scores, counted.sum(1), distance, logdet


@compiled()
def _predict(
    population: Population, rows: Array, observed: Array, bounds: tuple | None
) -> NewGenotypes:
    loadings, p = population.loadings.T, len(population.means)
    scores, count, distance, _ = _conditioned(
        population, rows.reshape(-1, p), observed.reshape(-1, p)
    )
    mean = population.means + scores.mean @ loadings
    variance = population.own_variances + jnp.tensordot(
        scores.covariance, outer(loadings), ((0, 1), (0, 1))
    )
    sd = safe_sqrt(variance * ((_DF - 2 + distance) / (_DF - 2 + count))[:, None])
    if bounds is not None:
        mean, sd = truncated.within(mean, sd, bounds)
        mean = jnp.clip(mean, *bounds)
    sound = jnp.isfinite(mean) & jnp.isfinite(sd)
    mean, sd = (
        jnp.where(sound, a, jnp.nan).reshape(rows.shape).astype(rows.dtype) for a in (mean, sd)
    )
    return NewGenotypes(jnp.where(observed, rows, mean), jnp.where(observed, 0, sd))


@compiled()
def _log_prob(population: Population, rows: Array, observed: Array) -> Array:
    p = len(population.means)
    _, count, distance, logdet = _conditioned(
        population, rows.reshape(-1, p), observed.reshape(-1, p)
    )
    half = (_DF + count) / 2
    constant = (
        gammaln(half) - gammaln(half - count / 2) - count / 2 * float(np.log((_DF - 2) * np.pi))
    )
    return (constant - logdet / 2 - half * jnp.log1p(distance / (_DF - 2))).reshape(rows.shape[:-1])
