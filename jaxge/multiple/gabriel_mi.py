"""The six multiple-imputation schemes of García-Peña et al. (2016)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxge.arrays.numerics import compiled, safe_sqrt
from jaxge.arrays.shapes import Count, Draws, Flag, Key, Mask, MaskLike, Matrix, Number, TableLike
from jaxge.batching import binding
from jaxge.batching.binding import Bound
from jaxge.batching.devices import driver
from jaxge.core import checks
from jaxge.core.extent import Extent
from jaxge.core.table import additive_part, standard_units
from jaxge.kernels.spectral import Level, leading, low_rank
from jaxge.methods.gabriel import gabriel
from jaxge.selection.rank import vote_rank
from jaxge.study import metrics
from jaxge.study.cross_validation import cross_validate_bound

# In imputation errors. The paper takes the normal quantiles of 38%, 68% and 95% intervals.
_HALF_WIDTHS = {"gcv1": 0.5, "gcv2": 1.0, "gcv4": 1.96}
SCHEMES = ("gnorm", "gadd", "glr", *_HALF_WIDTHS)


class GabrielDraws(NamedTuple):
    """Gabriel's single imputation as a `Result`, the draws round it, and the rank used."""

    completed: Matrix
    iterations: Count
    converged: Flag
    status: Count
    draws: Draws
    rank: Count


@driver
def gabriel_mi(
    key: Key,
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    scheme: str | Sequence[str] = "gcv1",
    draws: int = 5,
    rank: Number | None = None,
    error_variance: Number = 0.0,
    **options: Any,
) -> GabrielDraws:
    """Complete a table with `gabriel`, then add noise to the holes several times.

    These draws are not proper: GCV1 above all is far too narrow for Rubin's rules. For
    inference use `multiple_impute`. A wide table is transposed.

    Args:
        key: A random key.
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        scheme: `"gnorm"` is normal with the column's variance. `"gadd"` and `"glr"`
            resample the residuals of the additive and of the low-rank fit. `"gcv1"`,
            `"gcv2"` and `"gcv4"` are uniform within 0.5, 1 and 1.96 imputation errors.
            A list of schemes shares the work, and adds a leading axis to `draws`.
        draws: The number of tables, at least 2.
        rank: By default chosen by `vote_rank`.
        error_variance: Of a cell mean. The squared imputation error is the leave-one-out
            mean squared error less this.
        **options: Passed to `gabriel`.

    References:
        García-Peña, Arciniegas-Alarcón, Krzanowski and Barbin (2016), Communications in Biometry
        and Crop Science 11, 149-163.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 8, 4).table.at[0, 0].set(float("nan"))
        >>> jaxge.gabriel_mi(jax.random.key(1), x, scheme="gadd", rank=1).draws.shape
        (5, 8, 4)
    """
    x, observed = checks.masked_table(x, observed)
    schemes = tuple(scheme) if isinstance(scheme, list | tuple) and scheme else (scheme,)
    schemes = tuple(name.lower() if isinstance(name, str) else name for name in schemes)
    for name in schemes:
        checks.choice("scheme", name, SCHEMES)
    draws = checks.size("draws", draws, 2)
    checks.number("error_variance", error_variance)
    if rank is not None:
        checks.whole("rank", rank)
    tall = jax.ShapeDtypeStruct(sorted(x.shape, reverse=True), x.dtype)
    bound = binding.bind(gabriel, options, tall, rank=np.zeros((), x.dtype))
    imputed = _draw(key, bound, x, observed, rank, error_variance, schemes, draws)
    return imputed._replace(draws=imputed.draws[0]) if isinstance(scheme, str) else imputed


@compiled("schemes", "count")
def _draw(
    key: Key,
    bound: Bound,
    x: Matrix,
    observed: Mask,
    rank: Number | None,
    error_variance: Number,
    schemes: tuple[str, ...],
    count: int,
) -> GabrielDraws:
    if x.shape[1] > x.shape[0]:
        imputed = _draw(key, bound, x.T, observed.T, rank, error_variance, schemes, count)
        completed, draws = imputed.completed.T, jnp.swapaxes(imputed.draws, -1, -2)
        return imputed._replace(completed=completed, draws=draws)
    vote_key, noise_key = jax.random.split(key)
    rank = vote_rank(vote_key, x, observed).rank if rank is None else rank
    bound = bound.given(rank=rank)
    result = bound(x, observed)
    y, shape = result.completed, (count, *x.shape)
    if set(schemes) & set(_HALF_WIDTHS):
        predicted = cross_validate_bound(bound, x, observed).predicted
        error = safe_sqrt(metrics.msd(x, predicted, observed) - error_variance)

    def noise(scheme: str) -> Draws:
        if scheme == "gnorm":
            return y.std(0, ddof=1) * jax.random.normal(noise_key, shape, x.dtype)
        if scheme in _HALF_WIDTHS:
            half_width = _HALF_WIDTHS[scheme] * error
            return half_width * jax.random.uniform(noise_key, shape, x.dtype, -1, 1)
        residuals = y - additive_part(y) if scheme == "gadd" else _low_rank_residuals(y, rank)
        return jax.random.choice(noise_key, residuals.ravel(), shape)

    tables = jnp.where(observed, x, y + jnp.stack([noise(scheme) for scheme in schemes]))
    return GabrielDraws(*result, tables, jnp.minimum(rank, x.shape[1] - 1).astype(jnp.int32))  # type: ignore[call-arg]


def _low_rank_residuals(y: Matrix, rank: Number) -> Matrix:
    values, _, offset, scale = standard_units(y, jnp.ones(y.shape, bool))
    fit = low_rank(values, leading, jnp.asarray(rank, y.dtype), Level(offset / scale, Extent.of(y)))
    return scale * (values - fit)
