"""`FittedModel`: the default method as something to hold, of which `impute` is one view."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxge.arrays.numerics import compiled_sooner, numerics
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.shapes import Count, Draws, Flag, Key, Matrix, PerEnvironment, PerGenotype
from jaxge.batching import chunks
from jaxge.batching.devices import driver
from jaxge.core import checks
from jaxge.core.result import Status
from jaxge.default import stages
from jaxge.default.factors.additive import precision_of
from jaxge.default.network.layers import Params
from jaxge.default.plan import Plan
from jaxge.default.population import NewGenotypes, Population, Split, predict_within
from jaxge.default.prediction import Prediction
from jaxge.default.problem import UNBOUNDED, Problem
from jaxge.errors import ArgumentError

# Folded into a draw's key, beyond the numbers that `Prediction` uses.
_NOISE = 9


class _Posterior(NamedTuple):
    """What draws need. `weights` are the fit's relative ones; `bounds` is None without any."""

    prediction: Prediction
    holes: Bool[Array, "n p"]
    weights: Matrix
    bounds: tuple[Any, ...] | None

    @property
    def unknown(self) -> Bool[Array, "n p"]:
        """The holes without limits. Nothing shows their noise, so it is 0 on average."""
        limited = self.prediction.limited
        return self.holes if limited is None else self.holes & ~limited


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FittedModel:
    """The default method's fit to one table. It is a pytree, with parts in the trait's units.

        y_ij = environment_means_j + scores_i . loadings_j + specific_ij + noise_ij

    Attributes:
        completed: The table with its holes filled, as from `impute`.
        iterations: As from `impute`.
        converged: As from `impute`.
        status: As from `impute`.
        std_error: As from `impute`.
        genotype_effects: Each genotype's expected genetic value, averaged over the environments,
            less the mean of all.
        scores: Each genotype's expected scores on the loadings. They have no unit.
        cell_weights: How far the fit relied on each observed cell: about 1 for an ordinary one,
            and toward 0 for an outlier. Your own `weights` are not in it. It is 0 in the holes.
        population: The distribution of a genotype's row, which holds the environments' parts.
    """

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    std_error: Matrix
    genotype_effects: PerGenotype
    scores: Float[Array, "n terms"]
    cell_weights: Matrix
    population: Population
    _posterior: _Posterior = dataclasses.field(repr=False)

    @property
    def environment_means(self) -> PerEnvironment:
        """Over all the table's genotypes, whichever were grown there."""
        return self.population.means

    @property
    def loadings(self) -> Float[Array, "p terms"]:
        """The first column is for a genotype's general merit; the others for its interactions."""
        return self.population.loadings

    @property
    def specific_variances(self) -> PerEnvironment:
        """Of the interaction that the loadings leave."""
        return self.population.specific_variances

    @property
    def noise_variances(self) -> PerEnvironment:
        """Of a cell of typical weight about its genetic value."""
        return self.population.noise_variances

    @property
    def environment_covariance(self) -> Float[Array, "p p"]:
        """Of one genotype's values, noise included."""
        return self.population.covariance

    @property
    def environment_correlations(self) -> Float[Array, "p p"]:
        """Likewise. A constant environment has 0 with all others."""
        return self.population.correlations

    @numerics
    def predict(
        self, rows: Float[ArrayLike, "*rows p"], observed: Bool[ArrayLike, "*rows p"] | None = None
    ) -> NewGenotypes:
        """Fill the holes of new genotypes, each from its own observed cells.

        They are taken to be like the table's, with no known relatives. The fit's bounds hold; of
        bounds that differ between genotypes, the widest.

        Args:
            rows: One row, or any stack of them; NaN marks a hole.
            observed: True where observed.
        """
        bounds = self._posterior.bounds
        if bounds is not None:
            bounds = jnp.atleast_2d(bounds[0]).min(0), jnp.atleast_2d(bounds[1]).max(0)
        return predict_within(self.population, rows, observed, bounds)

    def log_prob(
        self, rows: Float[ArrayLike, "*rows p"], observed: Bool[ArrayLike, "*rows p"] | None = None
    ) -> Float[Array, "*rows"]:
        """The log density of each row's observed cells, as a new genotype's. Bounds do not cut it.

        Args:
            rows: One row, or any stack of them; NaN marks a hole.
            observed: True where observed.
        """
        return self.population.log_prob(rows, observed)

    @driver
    def sample(self, key: Key, count: int, noise: bool = True) -> Draws:
        """Draw tables from the posterior. Draw k depends only on the key and k.

        Args:
            key: A random key.
            count: The number of tables.
            noise: If True, these are the draws of `multiple_impute`, in which observed cells stay
                as they are. If False, each is such a draw less its noise: the genetic values of
                all cells.
        """
        if self.completed.ndim != 2:
            raise ArgumentError("this is a stack of models: call its methods under jax.vmap")
        if not isinstance(noise, bool):
            raise ArgumentError(f"noise must be True or False, not {noise!r}")
        return _sample(self, checks.key(key), checks.size("count", count), noise)


def fitted(plan: Plan, problem: Problem, params: Params) -> FittedModel:
    """Carry a plan out. In a compiled program, only the parts that are read are computed."""
    prediction, weights = stages.predict(plan, problem, params)
    result, extent = prediction.result(problem, plan.bounded), problem.extent
    assert prediction.parts
    population, cell_weights, tested = prediction.parts
    inside = extent.inside(problem.x)
    rows, columns = inside.any(1), inside.any(0)
    # Nothing is known of an empty environment, nor of any if the design falls apart.
    known = (result.status != Status.NON_FINITE) & (tested | prediction.estimable)
    population = jax.tree.map(
        lambda a: jnp.where(columns, jnp.where(known, a.T, jnp.nan), 0).T, population
    )
    kept = prediction._replace(parts=None)
    posterior = _Posterior(kept, problem.holes, weights, problem.bounds if plan.bounded else None)

    table = jnp.where(inside, result.completed, population.means)
    scores, noise = _split(population, posterior).expected(table)
    genetic = jnp.where(inside, table - population.means - ~posterior.unknown * noise, 0)
    effects = genetic.sum(1) / extent.p
    effects = rows * (effects - effects.sum() / extent.n)
    cell_weights = jnp.where(problem.observed & inside, cell_weights, 0)
    return FittedModel(*result, effects, scores.mean, cell_weights, population, posterior)


def _split(population: Population, posterior: _Posterior) -> Split:
    """A hole is as a cell of typical weight. An observed cell that was not used is all noise."""
    return Split.of(
        population, jnp.where(posterior.holes, 1, precision_of(posterior.weights).clip(1e-6))
    )


def sampled(model: FittedModel, key: Key, count: int, noise: bool = True) -> Draws:
    """`FittedModel.sample`, for use inside a compiled program."""
    prediction, holes, weights, bounds = model._posterior
    errors, split = prediction.error_draws(weights), _split(model.population, model._posterior)
    offset = 0 if noise else model._posterior.unknown * split.expected(model.completed)[1]

    def one(key: Key) -> Matrix:
        drawn = prediction.drawn(key, errors(key), bounds)
        drawn = filled(model.completed, holes, drawn, bounds or UNBOUNDED)
        if noise:
            return drawn
        genetic = drawn + offset - split.noise(jax.random.fold_in(key, _NOISE), drawn)
        return jnp.clip(genetic, *(bounds or UNBOUNDED)).astype(drawn.dtype)

    return each_draw(one, key, count, holes.size)


_sample = compiled_sooner("count", "noise")(sampled)


def filled(completed: Matrix, holes: Bool[Array, "n p"], drawn: Matrix, bounds: tuple) -> Matrix:
    """The table with these values, within the bounds, in the holes that could be completed."""
    xp = namespace(completed, drawn)
    drawn = xp.clip(drawn, *bounds).astype(completed.dtype)
    return xp.where(holes & ~xp.isnan(completed), drawn, completed)


def each_draw(one: Callable[[Key], Matrix], key: Key, count: int, cells: int) -> Draws:
    """So many draws, a few at a time."""

    def numbered(_: None, number: Count) -> Matrix:
        return one(jax.random.fold_in(key, number))

    program = jax.make_jaxpr(numbered)(None, jnp.zeros((), int)).jaxpr
    chunk = min(chunks.fitting(cells, program), chunks.fitting(64 * cells))
    return chunks.map_batch(numbered, None, jnp.arange(count), chunk, None)
