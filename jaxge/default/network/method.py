"""`learned_shrinkage`: the network as a method."""

from jaxge.arrays.numerics import compiled_sooner
from jaxge.arrays.shapes import MaskLike, TableLike
from jaxge.core.extent import Sizes
from jaxge.core.method import built_in
from jaxge.default import storage
from jaxge.default.network.layers import Params
from jaxge.default.network.stage import predict
from jaxge.default.prediction import ImputeResult
from jaxge.default.problem import Bounds, Problem, checked_problem
from jaxge.kernels import costs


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
) -> ImputeResult:
    """Complete a table with a small network that has learned how far to shrink.

    It corrects the additive fit in one pass, and gives each hole a standard error. The
    result is smooth in the data and in the parameters, and depends neither on the order of
    rows and columns nor on the unit. An exactly additive table comes back exactly. It takes
    all genotypes for one population, and so loses part of a programme's trend; `impute` keeps it.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        params: A network's, from `train_imputer` or `jaxge.network`; by default the shipped ones.
        weights: Replicate counts or inverse variances of the observed cells. Only their
            ratios matter; a cell of weight 0 is returned but not used.
        bounds: As in `impute`.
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
    return _complete(problem, storage.of_a_network(params), problem.has_bounds)


@compiled_sooner("bounded")
def _complete(problem: Problem, params: Params, bounded: bool) -> ImputeResult:
    problem = problem._replace(observed=problem.extent.only(problem.observed))
    return predict(params, problem).result(problem, bounded)
