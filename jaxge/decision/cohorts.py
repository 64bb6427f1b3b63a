"""The prior means of a programme's genotypes, from the default method's model of cohorts."""

import numpy as np
from jaxtyping import Bool, Float

from jaxge.default.factors import stage
from jaxge.default.plan import Plan
from jaxge.default.problem import Problem
from jaxge.default.storage import chosen
from jaxge.mixed.kinship import scaled_kinship
from jaxge.mixed.posterior import PriorMeans

# A design has a weak link if the second eigenvalue of its concurrence is above this. It is a
# judgement: two years that share three quarters of their genotypes have 0.25.
_WEAK_LINK = 0.25


def has_cohorts(tested: Bool[np.ndarray, "n p"]) -> bool:
    """Whether groups of environments share few of their genotypes, as a programme's years do."""
    cells = tested[tested.any(1)].astype(float)
    cells /= np.sqrt(np.outer(cells.sum(1), cells.sum(0)))
    concurrence = cells.T @ cells if len(cells) > cells.shape[1] else cells @ cells.T
    return len(concurrence) > 1 and np.linalg.eigvalsh(concurrence)[-2] > _WEAK_LINK + 1e-9


def cohort_means(problem: Problem, kinship: Float[np.ndarray, "n n"] | None) -> PriorMeans:
    """Of a problem without limits or kernels. Untested genotypes get theirs from relatives."""
    tested = np.asarray(problem.observed).any(1)
    part = problem.subset(tested, np.ones(problem.x.shape[1], bool))
    found = stage.cohort_means(chosen(None), part, Plan.of(part).listed)
    means, loadings, covariance = map(np.asarray, found)
    variances, axes = np.linalg.eigh(covariance)
    large = variances > 1e-6 * variances[-1]
    columns = np.column_stack([means, loadings @ (axes[:, large] * np.sqrt(variances[large]))])
    whole = np.zeros((tested.size, columns.shape[1]))
    whole[tested] = columns - columns.mean(0)
    if kinship is not None and not tested.all():
        kinship = np.asarray(scaled_kinship(kinship, tested))  # type: ignore[arg-type]
        among = kinship[np.ix_(tested, tested)] + np.eye(tested.sum())
        coefficients = np.linalg.solve(among, whole[tested])
        whole[~tested] = kinship[np.ix_(~tested, tested)] @ coefficients
    return PriorMeans(whole[:, 0], whole[:, 1:])
