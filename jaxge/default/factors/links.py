"""What the later stages and the draws need to know of the cohorts, in the trait's units."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from jaxge.arrays.lapack import thin_svd
from jaxge.arrays.numerics import safe_divide, safe_sqrt
from jaxge.arrays.numpy_or_jax import namespace
from jaxge.arrays.sampling import normal
from jaxge.arrays.shapes import Key, Matrix, PerEnvironment, PerGenotype, Scalar
from jaxge.default.factors.additive import ENVIRONMENTS, Design, precision_of
from jaxge.default.factors.cohorts import Cohorts


class Links(NamedTuple):
    """The cohorts' means, and their uncertainty. All is 0 for a design that falls apart.

    Attributes:
        means: Of each genotype's cohort.
        std_error: What that uncertainty adds to each cell's error.
        response: How the environments' effects move with the terms that make the means.
        covariance: Of those terms.
        scale: Of each environment's values, over that on which they were fitted.
    """

    means: PerGenotype
    std_error: Matrix
    response: Float[Array, "p terms"]
    covariance: Float[Array, "terms terms"]
    scale: PerEnvironment | float = 1.0

    @classmethod
    def of(cls, design: Design, cohorts: Cohorts, unit: Scalar) -> "Links":
        """From a fit to values that were divided by `unit`."""
        columns, unit = design.levels[ENVIRONMENTS], design.linked * unit
        response = columns.present[:, None] * (cohorts.response - columns.mean(cohorts.response.T))
        std_error = safe_sqrt(cohorts.link_variance)
        return cls(unit * cohorts.means, unit * std_error, unit * response, cohorts.covariance)

    def errors(self, weights: Matrix) -> Callable[[Key], Matrix]:
        """A way to draw errors of this size, for the table with these relative weights."""
        axes, variances, _ = thin_svd(self.covariance)
        # The symmetric root among the environments does not depend on the choice of terms.
        axes, sds, _ = thin_svd(self.response @ axes * safe_sqrt(variances))
        precision = precision_of(weights)
        shares = precision * safe_divide(1, precision.sum(1, keepdims=True))

        def draw(key: Key) -> Matrix:
            errors = axes @ (sds * (normal(key, (len(axes),), axes.dtype) @ axes))
            errors = self.scale * (errors - (shares @ errors)[:, None])
            return namespace(weights).where(shares.any(1, keepdims=True), errors, 0)

        return draw
