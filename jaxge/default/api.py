"""`impute`, the network and the stack, as public functions."""

from jax.typing import ArrayLike

from jaxge.arrays.shapes import MaskLike, TableLike
from jaxge.core.extent import Sizes
from jaxge.core.method import built_in
from jaxge.default.network.layers import Params
from jaxge.default.plan import Plan
from jaxge.default.prediction import StackedResult
from jaxge.default.problem import Bounds, Limits, checked_problem
from jaxge.default.stages import complete
from jaxge.kernels import costs
from jaxge.methods.catalogue import DEFAULT, NETWORK, STACK


@built_in("jaxge's own", costs.factor_sweeps, stops_early=True, revision=3)
def impute(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    params: Params | None = None,
    sizes: Sizes | None = None,
    censored: Limits | None = None,
    kinship: ArrayLike | None = None,
    environment_kernel: ArrayLike | None = None,
    years: ArrayLike | None = None,
) -> StackedResult:
    """Complete a table with the recommended method, and give each hole a standard error.

    It fits the means of cohorts, which keep a programme's genetic trend, and then slopes and
    factors with learned priors. The result is smooth in the data, and depends neither on the order
    of rows and columns nor on the unit. An exactly additive table comes back exactly. On a sparse
    table the work follows the observed cells, unless the mask is traced.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        weights: Replicate counts or inverse variances of the observed cells. Only their
            ratios matter; a cell of weight 0 is returned but not used.
        bounds: `(lower, upper)` for the imputed values; either may be None. They say what values
            are possible, and nothing about the holes.
        params: From `train_imputer` or `load_params`; by default the shipped ones. With a
            network's, that network takes the factors' place.
        sizes: `(n, p)`, which may be traced: the table is that corner of `x`, and the rest
            is padding, as from `pad_tables`.
        censored: `(lower, upper)`: each hole's true value lies between these. Either may be
            None, a number, one for each environment, or a table. A hole whose limits are both
            infinite or NaN is an ordinary one.
        kinship: A covariance between the genotypes, as from `jaxge.kinship`. Genotypes with
            no values are then predicted too.
        environment_kernel: A covariance between the environments, or a stack of them.
        years: Each environment's, as a number. Genotypes may then gain steadily with the year in
            which they were first grown.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> result = jaxge.impute(x, bounds=(0, None))
        >>> bool(result.std_error[0, 0] > 0), float(result.std_error[0, 1])
        (True, 0.0)
    """
    problem = checked_problem(
        x, observed, weights, bounds, sizes, censored, kinship, environment_kernel, years
    )
    return complete(Plan.of(problem, DEFAULT), problem, params)


@built_in(
    "jaxge's own: a network trained on simulated and public trials",
    costs.one_pass,
    stops_early=True,
)
def learned_shrinkage(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    params: Params | None = None,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    sizes: Sizes | None = None,
) -> StackedResult:
    """Complete a table with a small network that has learned how far to shrink.

    It corrects the additive fit in one pass, and gives each hole a standard error. The
    result is smooth in the data and in the parameters, and depends neither on the order of
    rows and columns nor on the unit. An exactly additive table comes back exactly. It takes
    all genotypes for one population, and so loses part of a programme's trend; `impute` keeps it.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        params: From `train_imputer` or `load_params`; by default the shipped ones.
        weights: Replicate counts or inverse variances of the observed cells. Only their
            ratios matter; a cell of weight 0 is returned but not used.
        bounds: `(lower, upper)` for the imputed values; either may be None.
        sizes: `(n, p)`, which may be traced: the table is that corner of `x`, and the rest
            is padding, as from `pad_tables`.

    Examples:
        >>> import jaxge, numpy as np
        >>> x = np.add.outer([1.0, 2, 4, 8], [10, 20, 30])
        >>> x[0, 0] = np.nan
        >>> round(float(jaxge.learned_shrinkage(x).completed[0, 0]), 3)
        11.0
    """
    problem = checked_problem(x, observed, weights, bounds, sizes)
    return complete(Plan.of(problem, NETWORK), problem, params)


@built_in(
    "jaxge's own: shrinkage predictors stacked by cross-validation", costs.one_svd, stops_early=True
)
def stacked_shrinkage(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    weights: TableLike | None = None,
    bounds: Bounds | None = None,
    sizes: Sizes | None = None,
) -> StackedResult:
    """Complete a table with shrinkage predictors, weighted by their cross-validated errors.

    The predictors are Bayesian factor models, normal models with a shrunk covariance
    between environments, and kernel regressions on similar genotypes and environments.
    The same held-out cells calibrate the standard errors. It needs no options or key. It takes
    all genotypes for one population, and so loses a programme's trend; `impute` keeps it.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        weights: Replicate counts or inverse variances of the observed cells. Only their
            ratios matter; a cell of weight 0 is returned but not used.
        bounds: `(lower, upper)` for the imputed values; either may be None.
        sizes: `(n, p)`, which may be traced: the table is that corner of `x`, and the rest
            is padding, as from `pad_tables`.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table.at[0, 0].set(float("nan"))
        >>> result = jaxge.stacked_shrinkage(x, bounds=(0, None))
        >>> bool(result.std_error[0, 0] > 0), float(result.std_error[0, 1])
        (True, 0.0)
    """
    problem = checked_problem(x, observed, weights, bounds, sizes)
    return complete(Plan.of(problem, STACK), problem)
