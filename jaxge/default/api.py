"""`impute`, the default method."""

from jax.typing import ArrayLike

from jaxge.arrays.shapes import MaskLike, TableLike
from jaxge.core.extent import Sizes
from jaxge.core.method import built_in
from jaxge.default.network.layers import Params
from jaxge.default.plan import Plan
from jaxge.default.prediction import ImputeResult
from jaxge.default.problem import Bounds, Limits, checked_problem
from jaxge.default.stages import complete
from jaxge.kernels import costs


@built_in("jaxge's own", costs.factor_sweeps, stops_early=True, revision=4)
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
) -> ImputeResult:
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
        bounds: `(lower, upper)` of the values that are possible; either may be None. Each hole's
            distribution is truncated to them, and gives its value and standard error.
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
    return complete(Plan.of(problem), problem, params)
