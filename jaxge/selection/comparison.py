"""Which method suits a table: cross-validation on shared folds."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxge.arrays.shapes import Key, MaskLike, TableLike
from jaxge.batching.binding import Method, unwrapped
from jaxge.batching.devices import driver
from jaxge.core import checks
from jaxge.core.extent import Sizes
from jaxge.errors import ArgumentError
from jaxge.methods.additive import additive
from jaxge.study.cross_validation import cross_validate


class Standing(NamedTuple):
    """One method's place in a comparison.

    Attributes:
        method: Its name.
        rmse: Over the held-out cells.
        ratio: Its RMSE over the additive fit's, on the same cells.
        difference: Its RMSE less the best method's, on the cells that both predicted.
        std_error: Of that difference, from the pairs of cells; they are taken as independent.
        predictions: How many were scored.
        unconverged: How many of those come from runs that did not converge.
        failed: Cells that the additive fit predicted and this method did not.
    """

    method: str
    rmse: float
    ratio: float
    difference: float
    std_error: float
    predictions: int
    unconverged: int
    failed: int


@driver
def compare_methods(
    key: Key,
    x: TableLike,
    methods: Mapping[str, Method],
    observed: MaskLike | None = None,
    *,
    folds: int = 10,
    repeats: int = 1,
    progress: Callable[[int], object] | None = None,
    sizes: Sizes | None = None,
) -> list[Standing]:
    """Cross-validate methods, and the additive fit, on the same folds. The best comes first.

    `sizes` are those of a padded table, and go to every method.

    Examples:
        >>> import jax, jaxge
        >>> x = jaxge.synthetic_trial(jax.random.key(0), 12, 5).table
        >>> table = jaxge.compare_methods(jax.random.key(1), x, {"em-svd": jaxge.em_svd})
        >>> sorted(row.method for row in table)
        ['additive', 'em-svd']
    """
    x, observed = checks.masked_table(x, observed)
    name_is_free = unwrapped(methods.get("additive", additive)) == (additive, {})
    yardstick = "additive" if name_is_free else "jaxge.additive"
    errors, unconverged = {}, {}
    padded: dict[str, Any] = {} if sizes is None else {"sizes": sizes}
    for name, method in {**methods, yardstick: additive}.items():
        run = cross_validate(method, x, observed, folds=folds, repeats=repeats, key=key, **padded)
        errors[name] = np.asarray(run.repeats) - np.asarray(x)
        unconverged[name] = int(run.unconverged)
        if progress:
            progress(1)
    if np.isnan(errors[yardstick]).all():
        raise ArgumentError(
            "x has no cell that can be held out: each one is needed to connect the table"
        )
    return standings(errors, unconverged, yardstick)


def standings(
    errors: Mapping[str, Float[np.ndarray, "repeats *cells"]],
    unconverged: Mapping[str, int],
    yardstick: str,
) -> list[Standing]:
    """From each method's errors, which are NaN where a cell was not scored. The best is first."""
    squares = {name: np.ma.masked_invalid(np.square(a)) for name, a in errors.items()}
    by_cell = {name: a.mean(0) for name, a in squares.items()}
    rmses = {name: float(a.mean() ** 0.5) if a.count() else np.nan for name, a in squares.items()}
    order = sorted(rmses, key=lambda name: np.nan_to_num(rmses[name], nan=np.inf))

    def standing(name: str) -> Standing:
        (rmse, baseline, _), (paired_rmse, best, std_error) = (
            _paired(by_cell[name], by_cell[other]) for other in (yardstick, order[0])
        )
        ratio, count = rmse / baseline if baseline > 0 else np.nan, int(squares[name].count())
        counts = count, unconverged.get(name, 0), int(squares[yardstick].count()) - count
        return Standing(name, rmses[name], ratio, paired_rmse - best, std_error, *counts)

    return [standing(name) for name in order]


def _paired(first: np.ma.MaskedArray, second: np.ma.MaskedArray) -> tuple[float, float, float]:
    """Two RMSEs from squared errors on their common cells, and the error of their difference."""
    both = ~(np.ma.getmaskarray(first) | np.ma.getmaskarray(second))
    if both.sum() < 2:
        return np.nan, np.nan, np.nan
    a, b = first.data[both], second.data[both]
    roots = [float(np.sqrt(squares.mean())) for squares in (a, b)]
    influence = (a / (roots[0] or 1) - b / (roots[1] or 1)) / 2
    return roots[0], roots[1], float(influence.std(ddof=1) / np.sqrt(len(a)))
