"""Any step with one `low_rank` in it, started from the vectors of the sweep before."""

import functools
from collections.abc import Callable

from jaxge.arrays.shapes import PyTree, Squares, Tables
from jaxge.core.loop import Demands, Shortcut, Step
from jaxge.core.table import StandardTable
from jaxge.kernels.eigen import first_basis
from jaxge.kernels.spectral import Gain, low_rank_near


@functools.cache
def warmed(step: Callable[..., Step]) -> Callable[..., Shortcut | None]:
    """The shortcut of a step whose fifth argument stands in for `low_rank`."""

    def shortcut(table: StandardTable, options: PyTree, demands: Demands) -> Shortcut | None:
        *shape, lanes = table.values.shape
        first = first_basis(min(shape), table.values, lanes)

        def sweep(y: Tables, near: Squares) -> Step:
            def fit(z: Tables, gain: Gain, params: PyTree) -> Tables:
                nonlocal near
                fitted, near = low_rank_near(z, gain, params, None, near)
                return fitted

            return Step(step(y, (), table, options, fit).fit, near)

        return None if first is None else Shortcut(sweep, first)

    return shortcut
