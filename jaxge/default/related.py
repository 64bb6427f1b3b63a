"""Prediction from relationships, mixed with the table's own as far as held-out cells support."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jaxge.arrays.numerics import epsilon, safe_divide, safe_sqrt
from jaxge.arrays.products import stack
from jaxge.arrays.shapes import Count, Key, Mask, Matrix, PerGenotype, Scalar
from jaxge.core.extent import Extent
from jaxge.core.table import linked
from jaxge.default.factors.links import Links
from jaxge.default.ordering import canonical_order
from jaxge.default.prediction import Parts, Prediction
from jaxge.default.problem import UNBOUNDED, Problem, kernel_work
from jaxge.kernels.definite import cholesky
from jaxge.mixed import kronecker
from jaxge.mixed.kinship import JITTER, scaled_kinship

# The constants of this module were chosen on the four trials of `experiments/kinship.py`.
# Up to six folds are left out in turn, or as many as hold about 4,000 of the table's cells.
_FOLDS, _HELD_OUT_CELLS = 6, 4000
# Beyond this work, the weights are estimated on the best-observed genotypes, with fewer probes.
_MODERATE = 6 * 10**7
# A judgement: as much of a cohort's mean is unrelated to the kinship as is related.
_COHORT_RIDGE = 1.0
# The tolerance of the solves for simulated tables.
_ROUGH = 3e-3

FromTable: TypeAlias = Callable[[Problem], Prediction]


def predict(problem: Problem, from_table: FromTable) -> Prediction:
    """`fit_related`, in an order and with random numbers that do not depend on the caller's."""
    weights = problem.relative_weights()[0]
    rows, columns = canonical_order(_standardised(problem.x, weights > 0)[0], weights, problem)
    ordered = problem._replace(bounds=UNBOUNDED).subset(rows, columns)
    fitted = fit_related(ordered, from_table)
    rows, columns, links, parts = (
        jnp.argsort(rows),
        jnp.argsort(columns),
        fitted.links,
        fitted.parts,
    )
    assert links
    assert parts
    fit, std_error, of_links, cell_weights = (
        a[rows][:, columns] for a in (*fitted[:2], links.std_error, parts.cell_weights)
    )
    population, tested = jax.tree.map(lambda a: a[columns], (parts.population, parts.tested))
    return fitted._replace(
        fit=fit,
        std_error=std_error,
        errors=Partial(_reordered, fitted.errors, rows, columns),
        links=Links(links.means[rows], of_links, links.response[columns], links.covariance),
        parts=Parts(population, cell_weights, tested),
    )


def _reordered(errors: Partial, rows: Array, columns: Array) -> Callable[[Key], Matrix]:
    draw = errors()
    return lambda key: draw(key)[rows][:, columns]


def fit_related(problem: Problem, from_table: FromTable) -> Prediction:
    """Mix the table's own prediction t with k, the best linear one under the kernels.

    Less their cohorts' means, and standardised in each environment, the cells have a fixed mean
    for each environment and

        Cov(y_ij, y_kl) = sum over a, b of theta_ab G^a_ik E^b_jl + [ij = kl] theta_0 / weight_ij

    The G are the identity, the kinship and a Gaussian of its distances. The E are the identity,
    all ones, the completed table's covariance, its square, and those given. The theta come from
    `kronecker.estimate`. Both predictions are also made without each fold, and on its cells

        share = (sum (y - t)(k - t) + prior / 2) / (sum (k - t)^2 + prior),   within [0, 1]
        fit   = t + share (k - t)

    where prior is 30 cells' worth of (k - t)^2. The standard errors are t's, times the root of
    the share of the held-out squared error that is left. A genotype that the table says nothing
    of gets k, with the error of simulated tables. Its cohort's mean comes from its relatives'.
    """
    x, kinship, extent = problem.x, problem.kinship, problem.extent
    relative = problem.relative_weights()[0]
    seen = relative > 0
    # Number 0 is the table, and each other one lacks a fold of its cells.
    folds = _folds(x.shape, 1 + min(_FOLDS, -(-_FOLDS * _HELD_OUT_CELLS // x.size)))
    training = seen & ~folds
    by_fold = lax.map(lambda kept: from_table(problem._replace(observed=kept)), training)
    base = jax.tree.map(lambda a: a[0], by_fold)

    assert base.links
    assert by_fold.links
    cohort, cohorts = base.links.means[:, None], by_fold.links.means[..., None]
    y, centre, scale = _standardised(x - cohort, seen)
    y_by_fold = y + seen * (cohort - cohorts) / scale
    completed = jnp.where(training, y_by_fold, (by_fold.fit - cohorts - centre) / scale)
    kernels = _environment_kernels(completed, training, problem.environment_kernel)
    genotypes = _genotype_kernels(kinship, seen.any(1))
    errors = safe_divide(1, relative) + ~seen
    large = kernel_work(len(x), x.shape[1], bool(genotypes)) > _MODERATE
    variances = _variances(y, seen, errors, genotypes, kernels[:, 0])
    seen_by_fold = jnp.moveaxis(training, 0, 1).astype(x.dtype)
    model = variances.model(genotypes, kernels, errors, seen_by_fold)
    tolerance = 2e-3 if large else max(1e-9, 100 * epsilon(x))
    fits, solved = model.predict(jnp.moveaxis(y_by_fold, 0, 1), tolerance)
    fits = jnp.moveaxis(fits, 1, 0)

    # The weight minimises the held-out error, and starts from a half worth a few dozen cells.
    held = seen & folds & training.any(2, keepdims=True) & training.any(1, keepdims=True)
    miss, gap = held * (y_by_fold - completed), held * (fits - completed)
    prior = 30 * safe_divide(jnp.square(gap).sum(), held.sum(dtype=x.dtype)) + 1e-6
    share = jnp.clip(((miss * gap).sum() + prior / 2) / (jnp.square(gap).sum() + prior), 0, 1)
    error_left = (jnp.square(miss - share * gap).sum() + 5) / (jnp.square(miss).sum() + 5)
    fit = base.fit + share * (cohort + centre + scale * fits[0] - base.fit)
    std_error = jnp.hypot(base.within_cohorts * jnp.sqrt(error_left), base.links.std_error)

    estimable, parts = base.estimable, base.parts
    assert parts
    whole = model._replace(environments=model.environments[:, :1], seen=model.seen[:, :1])
    variance, probes_solved = _error_variances(whole, 8 if large else 24)
    solved &= probes_solved if genotypes else True
    if kinship is not None:
        # The table says nothing of a genotype without values, or across a break in the design.
        alone = ~seen.any(1, keepdims=True) | ~linked(seen)
        inherited, its_error = _inherited(base.links.means, seen.any(1), genotypes[0], tolerance)
        fit = jnp.where(alone, inherited[:, None] + centre + scale * fits[0], fit)
        std_error = jnp.where(alone, jnp.hypot(scale * jnp.sqrt(variance), its_error), std_error)
        parts = parts._replace(tested=seen.any(0) & _joined(seen, kinship, extent))
        estimable = parts.tested.sum() == extent.p
    finite = base.finite & solved & jnp.isfinite(share)
    return base._replace(
        fit=fit,
        std_error=std_error,
        finite=finite,
        estimable=estimable,
        parts=parts,
        errors=Partial(_errors, whole, variance),
    )


def _inherited(
    means: PerGenotype, tested: Array, kinship: Float[Array, "n n"], tolerance: float
) -> tuple[PerGenotype, Scalar]:
    """The untested genotypes' cohort means by ridge regression, and the sd that is unexplained."""
    unit = lax.stop_gradient(jnp.abs(means).max())
    means, share = means * safe_divide(1, unit), tested.astype(means.dtype)
    level = safe_divide(share @ means, share.sum())
    solve = functools.partial(
        kronecker.conjugate_gradients, preconditioner=lambda v: v, tolerance=tolerance
    )
    weights = lax.custom_linear_solve(
        lambda v: share * (kinship @ (share * v)) + _COHORT_RIDGE * v,
        share * (means - level),
        solve,
        symmetric=True,
    )
    inherited = kinship @ (share * weights)
    spread = safe_divide(share @ jnp.square(means - level), share.sum())
    explained = safe_divide((1 - share) @ jnp.square(inherited), (1 - share).sum())
    return unit * (level + inherited), unit * safe_sqrt(spread - explained)


def _folds(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Diagonals from a random start in each row, so that no fold takes much of any genotype."""
    starts = np.random.default_rng(0).integers(_FOLDS, size=(shape[0], 1))
    return (starts + np.arange(shape[1])) % _FOLDS + 1 == np.arange(count)[:, None, None]


def _standardised(x: Matrix, seen: Mask) -> tuple[Matrix, Array, Array]:
    """The table in z-scores, each environment's mean, and its sd shrunk toward the pooled one."""
    counts = seen.sum(0, dtype=x.dtype)
    centre = jnp.where(seen, x, 0).sum(0) / jnp.maximum(counts, 1)
    deviations = jnp.where(seen, x - centre, 0)
    unit = lax.stop_gradient(jnp.abs(deviations).max())
    squares, df = jnp.square(deviations * safe_divide(1, unit)).sum(0), jnp.maximum(counts - 1, 0)
    scale = unit * safe_sqrt((squares + 4 * safe_divide(squares.sum(), df.sum())) / (df + 4))
    scale = jnp.where(scale > 0, scale, epsilon(x))
    return deviations / scale, centre, scale


def _environment_kernels(
    completed: Float[Array, "tables n p"], seen: Array, given: Float[Array, "k p p"] | None
) -> Float[Array, "kernels tables p p"]:
    """The identity, all ones, the table's own covariance and its square, and the given ones."""
    used = (seen.any(2, keepdims=True) & seen.any(1, keepdims=True)).astype(completed.dtype)
    centred = used * (
        completed
        - (used * completed).sum(1, keepdims=True) / jnp.maximum(used.sum(1, keepdims=True), 1)
    )
    covariance = centred.mT @ centred
    # Squaring fades the small eigenvalues, which in a wide table are mostly noise.
    faded = covariance @ covariance
    p, present = covariance.shape[-1], used.max(1).sum(1)[:, None, None]

    def normalised(kernel: Array) -> Array:
        return kernel * safe_divide(present, jnp.trace(kernel, 0, -2, -1)[..., None, None])

    others = (
        []
        if given is None
        else [normalised(k) + JITTER * jnp.eye(p, dtype=covariance.dtype) for k in given]
    )
    identity, ones = jnp.eye(p, dtype=covariance.dtype), jnp.ones_like(covariance)
    return stack([identity, ones, normalised(covariance), normalised(faded), *others])


def _genotype_kernels(kinship: Float[Array, "n n"] | None, tested: Array) -> tuple[Array, ...]:
    """The kinship, and a Gaussian kernel of its distances, which allows for epistasis."""
    if kinship is None:
        return ()
    jitter = JITTER * jnp.eye(len(kinship), dtype=kinship.dtype)
    linear = scaled_kinship(kinship, tested) + jitter
    distances = jnp.diagonal(linear)[:, None] + jnp.diagonal(linear) - 2 * linear
    return linear, jnp.exp(-2 * distances / distances.mean()) + jitter


def _variances(
    y: Matrix,
    seen: Mask,
    errors: Matrix,
    genotypes: tuple[Array, ...],
    kernels: Array,
) -> kronecker.Variances:
    """The kernels' weights, from the best-observed genotypes if all would be too much work."""
    count = len(y)
    while count > 200 and kernel_work(count, y.shape[1], bool(genotypes)) > _MODERATE:
        count = count * 9 // 10
    if count < len(y):
        rows = jnp.argsort(-seen.sum(1))[:count]
        y, seen, errors = y[rows], seen[rows], errors[rows]
        genotypes = tuple(kernel[jnp.ix_(rows, rows)] for kernel in genotypes)
    return kronecker.estimate(y, seen.astype(y.dtype), errors, genotypes, kernels)


def _simulated(model: kronecker.Model, parts: list[Array]) -> tuple[Array, Array, Array]:
    """Tables that are simulated and predicted afresh: the errors' own and shared parts."""
    private, shared = kronecker.simulated(model, parts)
    fits, solved = model.predict(private + shared, _ROUGH)
    return private, shared - fits, solved


def _errors(model: kronecker.Model, variance: Matrix) -> Callable[[Key], Matrix]:
    """For `Prediction.errors`."""
    roots = tuple(map(cholesky, model.genotypes))

    def draw(key: Key) -> Matrix:
        private, shared, _ = _simulated(model, kronecker.innovations(key, roots, model.seen))
        return (private + shared)[:, 0] * lax.rsqrt(variance)

    return draw


def _error_variances(model: kronecker.Model, probes: int) -> tuple[Matrix, Array]:
    """Of each hole, from so many simulated tables; and whether their solve converged."""
    roots, dtype = tuple(map(cholesky, model.genotypes)), model.seen.dtype

    def one(number: Count) -> list[Array]:
        key = jax.random.fold_in(jax.random.key(1), number)
        return [a[:, 0] for a in kronecker.innovations(key, roots, model.seen)]

    private, shared, solved = _simulated(model, jax.vmap(one, out_axes=1)(jnp.arange(probes)))
    # Where a genotype has no values, its own part is known exactly, and needs no simulating.
    empty = model.seen.sum(2) == 0
    exact = empty * (jnp.diagonal(model.environments[0, 0]) + model.noise[:, 0])
    squares = jnp.square(shared + ~empty[..., None] * private).mean(1)
    alike = jnp.concatenate([empty, ~empty], 1).astype(dtype)
    holes = 1 - model.seen[:, 0]
    # The probes are few, so each variance is a genotype's level times an environment's.
    typical = alike @ safe_divide(alike.T @ (holes * squares), alike.T @ holes)
    level = (safe_divide((holes * squares).sum(1), (holes * typical).sum(1)) * 2 + 1) / 3
    return exact + level[:, None] * typical + epsilon(exact), solved


def _joined(seen: Mask, kinship: Float[Array, "n n"], extent: Extent) -> Array:
    """Whether shared cells and relatives, together, link every environment to every other."""
    related = (kinship != 0).astype(kinship.dtype)
    through = (related @ seen.astype(kinship.dtype)) > 0
    return linked(extent.only(seen | through))
