"""Gabriel's leave-one-out on a complete table, without running a single fold.

A lone hole is in neither the row nor the column of its minor, so its regression never
changes. Only its column's mean moves, and each sweep is an affine map of one number.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxge.arrays.lanes import one_lane
from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Count, Mask, Matrix, Number
from jaxge.core.closures import as_dtype
from jaxge.core.stopping import Limits, stopping
from jaxge.core.table import standardise
from jaxge.kernels import minors
from jaxge.methods import gabriel

# Options of `gabriel` that `left_out` cannot imitate. With any of them, the folds are run.
NOT_COVERED = frozenset({"decomposition", "sweeps", "max_holes", "sizes", "accelerate"})


def left_out(
    x: Matrix,
    observed: Mask,
    *,
    stop: str = "change",
    rtol: Number | None = None,
    atol: Number | None = None,
    max_iter: Number | None = None,
    **options: Any,
) -> tuple[Matrix, Count]:
    """What `cross_validate(gabriel, x, ...)` predicts, and how many folds do not converge."""
    wide = x.shape[1] > x.shape[0]
    x = x.T if wide else x
    limits, _, published = stopping(x, rtol, atol, max_iter, None, stop, gabriel.PUBLISHED)
    rule = as_dtype(gabriel.predictor(x, **options), x.dtype)
    y, unconverged = _folds(x, rule, limits, bool(published))
    return y.T if wide else y, unconverged


@compiled("published")
def _folds(
    x: Matrix, rule: gabriel.Predictor, limits: Limits, published: bool
) -> tuple[Matrix, Count]:
    (z, mean, sd), n = standardise(x), len(x)
    fixed, of_ones = (
        minors.predict_all(z[..., None], one_lane(rule), ones)[..., 0] for ones in (False, True)
    )
    squares = jnp.square(x - x.mean())
    spread = jnp.sqrt((squares.sum() - squares * x.size / (x.size - 1)) / (x.size - 2))

    def sweep(state: tuple) -> tuple:
        count, y, met = state
        new = mean + sd * fixed + (1 - of_ones) * (y - x) / n
        if published:
            close = jnp.square(new - y) <= limits.rtol * jnp.square(y)
        else:
            close = jnp.abs(new - y) <= limits.atol + limits.rtol * spread
        return count + 1, jnp.where(met, y, new), met | close

    start = (0, mean + (mean - x) / (n - 1), jnp.zeros(x.shape, bool))
    _, y, met = lax.while_loop(lambda s: (s[0] < limits.max_iter) & ~s[2].all(), sweep, start)
    return jnp.where(jnp.isfinite(y), y, jnp.nan), (~met).sum()
