"""Gabriel's method: each hole is regressed on the table without its row and column.

The papers move the hole to the corner of the standardised table, and write that as

    Z = | z  r' |      A = U D V',      z = r' V D^-1 U' c = sum over k <= m of (r.v_k)(u_k.c) / d_k
        | c  A  |

The procedure is:

1. Start each hole at the mean of its column (`column_means`).
2. Standardise the columns of the table as filled so far (`_step`).
3. For each hole, choose m (`Predictor.kept`) and compute z (`Predictor.regress`).
4. Return to the table's scale, and repeat from 2 until the holes settle (`core/loop.py`).

`regress` is written as in the papers, and runs when a `decomposition` is given. Otherwise the
kernels supply products of A, r and c, and `Predictor.coefficients` gives the same z from those.
"""

import inspect
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxge.arrays.numerics import axis_index, epsilon, safe_divide, safe_sqrt
from jaxge.arrays.shapes import MaskLike, Matrix, Number, PyTree, TableLike, Tables, Vectors
from jaxge.core import checks, filters
from jaxge.core.closures import Closure
from jaxge.core.extent import Extent
from jaxge.core.filters import Filter
from jaxge.core.iterate import capped, iterate, static
from jaxge.core.loop import Iteration, column_means
from jaxge.core.method import built_in, on_the_loop
from jaxge.core.result import Result
from jaxge.core.solver import Step
from jaxge.core.stopping import LoopOptions, Published, squared_change, stopping
from jaxge.core.table import StandardTable, standardise
from jaxge.errors import ArgumentError
from jaxge.kernels import costs, decomposed
from jaxge.kernels.decomposed import Decomposition
from jaxge.kernels.spectral import above_rounding, leading, share_before
from jaxge.kernels.sweeps import gabriel as gabriel_sweeps

# The 2010 paper's three choices of m.
RULES = ("eigen", "crit1", "max")
# The stop of the authors' programs for the 2023 paper.
PUBLISHED = Published(1e-6, 0, 100, squared_change)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Predictor:
    """Gabriel's regression, with the checked options of `gabriel`.

    `params` are the filter's; for the regularised SVD that is the penalty.
    """

    threshold: Array
    rank: Array | None
    smoothing: Array | None
    weight: Array
    params: PyTree
    decomposition: Closure | None
    rows: Array | None  # of a padded table
    filter: Filter = field(metadata=static())
    rule: str = field(metadata=static())
    restandardise: bool = field(metadata=static())
    max_holes: int | None = field(default=None, metadata=static())

    def regress(self, a: Matrix, r: Array, c: Array) -> Array:
        """One cell as the papers compute it, by a user's `decomposition` of A."""
        assert self.decomposition
        u, d, vt = self.decomposition(a)
        # An iterative regSVD only approaches the zeros of the closed form.
        d = jnp.where(d > epsilon(d) ** 0.3 * d[0], d, 0)
        compared = self.decomposition(standardise(a).z)[1] if self.restandardise else d
        return self.weight * (self.kept(compared) * safe_divide((vt @ r) * (c @ u), d)).sum()

    def coefficients(self, squares: Vectors, restandardised: Vectors | None) -> Vectors:
        """Each term's coefficient when z is computed from A'A alone, using u_k = A v_k / d_k.

            z = sum over k of (r.v_k)(v_k.A'c) coefficient_k,
            coefficient_k = weight kept_k gain(d_k) / d_k^2

        `squares` are the d_k^2, and `restandardised` those of A standardised again, if the rule
        compares these. The gain of the regularised SVD is d / (d - penalty).
        """
        squares = jnp.where(above_rounding(squares), squares, 0)
        gains = filters.on_lanes(self.filter, safe_sqrt(squares), self.params)
        kept = self.kept(self.sizes(squares if restandardised is None else restandardised))
        return safe_divide(self.weight * kept * gains, squares)

    def kept(self, d: Vectors) -> Vectors:
        """How much of each term the rank rule keeps, given the sizes that it compares."""
        if self.rank is not None:
            return leading(d, self.rank)
        if self.rule == "max":
            return jnp.ones_like(d)
        room = self.threshold - share_before(d * d if self.rule == "eigen" else d)
        if self.smoothing is None:
            return (room > 0).astype(d.dtype)
        return jnp.where(axis_index(d) == 0, 1, jax.nn.sigmoid(room / self.smoothing))

    def sizes(self, squares: Vectors) -> Vectors:
        """The singular values that the rank rule compares; the regularised SVD shrinks them."""
        d = safe_sqrt(squares)
        return jnp.where(d > self.params, d - self.params, 0) if self.filter is filters.paper else d


def _step(y: Tables, memo: PyTree, table: StandardTable, options: Predictor) -> Step:
    """One sweep: standardise the columns, regress every hole, and return to the table's scale."""
    columns = standardise(y, extent=table.extent)
    return Step(columns.restore(gabriel_sweeps.predict(columns.z, options, table.missing)))


def _predictor(
    x: Matrix,
    extent: Extent,
    rule: str,
    threshold: Number,
    rank: Number | None,
    penalty: Number,
    weight: Number,
    restandardise: bool,
    filter: str | Filter,
    filter_params: PyTree,
    smoothing: Number | None,
    decomposition: Decomposition | None,
) -> tuple[Predictor, Array | bool]:
    """Check the options, and say whether the rank had to be lowered."""
    checks.choice("rule", rule, RULES)
    checks.options({"threshold": threshold, "weight": weight, "smoothing": smoothing, "rank": rank})
    filter, params = filters.resolve(filter, filter_params, penalty)
    if decomposition is not None and not (callable(decomposition) and filter is filters.paper):
        raise ArgumentError("decomposition must be a function (a, penalty), and takes no filter")
    lowered: Array | bool = False
    if rank is not None:
        rank, lowered = capped(rank, extent.short - 1)
    by_shares = bool(restandardise) and rank is None and rule != "max"
    traced_svd = decomposition and decomposed.traced(decomposition, params, x, extent)
    used, rows = (extent.short - 1, extent.long) if extent.padded else (None, None)
    filter, params = filters.traced(filter, params, min(x.shape) - 1, x.dtype, used)
    numbers: PyTree = (threshold, rank, smoothing, weight, params, traced_svd, rows)
    return Predictor(*numbers, filter, rule, by_shares), lowered  # type: ignore[call-arg]


@built_in(
    "Arciniegas-Alarcón, García-Peña, Dias and Krzanowski (2010), Biometrical Letters 47(1)",
    costs.per_hole,
)
@on_the_loop
def gabriel(
    x: TableLike,
    observed: MaskLike | None = None,
    *,
    rule: str = "eigen",
    threshold: Number = 0.75,
    rank: Number | None = None,
    penalty: Number = 0.0,
    weight: Number = 1.0,
    restandardise: bool = False,
    filter: str | Filter = "paper",
    filter_params: PyTree = None,
    smoothing: Number | None = None,
    decomposition: Decomposition | None = None,
    stop: str = "change",
    max_holes: int | None = None,
    **shared: Unpack[LoopOptions],
) -> Result:
    """Complete a table by Gabriel's method (Arciniegas-Alarcón et al. 2010, 2023).

    In the standardised table, let U D V' be the SVD without the hole's row and column,
    r the rest of its row and c the rest of its column. The hole becomes
    `weight * sum over k <= m of (r.v_k)(u_k.c) / (d_k - penalty)`. A wide table is
    transposed. If m flips for ever, the status is `CYCLING`.

    Args:
        x: Genotypes by environments; NaN marks a hole.
        observed: True where observed.
        rule: m is the fewest terms whose share of d^2 (`"eigen"`) or of d (`"crit1"`)
            reaches `threshold`, or all terms (`"max"`).
        threshold: The share, in (0, 1].
        rank: A fixed m instead; lowered to `min(n, p) - 1`.
        penalty: Of the regularised SVD, or the parameter of another one-number filter.
        weight: Multiplies the prediction.
        restandardise: Take the shares from the minor standardised again, as the authors'
            programs do (with `threshold=0.7` and `stop="published"`).
        filter: A spectral filter or its name. `"ridge"` gives `d / (d^2 + penalty)`.
        filter_params: The filter's parameters; by default `penalty`.
        smoothing: Fade terms out over this width of share, so that the result is
            smooth in the data and in `threshold`.
        decomposition: A function `(a, penalty) -> (u, d, vt, ...)` to use on each minor,
            such as `regsvd_descent`. Much slower.
        stop: `"change"`, or `"published"`: the holes' sum of squared changes is at
            most 1e-6 of their sum of squares, or 100 sweeps.
        max_holes: A static bound on the number of holes, which makes derivatives cheaper.
            The derivative for a table with more is NaN; values are not affected.

    References:
        Gabriel (2002), Journal de la Société Française de Statistique 143, 5-55.

        Arciniegas-Alarcón, García-Peña, Dias and Krzanowski (2010), Biometrical Letters 47(1),
        1-14.

        Arciniegas-Alarcón, García-Peña, Krzanowski and Rengifo (2023), MethodsX, article 102289.
        https://doi.org/10.1016/j.mex.2023.102289

    Examples:
        >>> import jaxge, numpy as np
        >>> x = np.outer([1.0, 2, 3, 4, 5], [1, 2, 3]) + 10
        >>> x[3, 1] = np.nan
        >>> round(float(jaxge.gabriel(x).completed[3, 1]), 2)
        18.0
    """
    x, observed = checks.masked_table(x, observed)
    ending = stopping(x, stop=stop, published=PUBLISHED, **shared)
    terms = (rule, threshold, rank, penalty, weight, restandardise, filter, filter_params)
    options, lowered = _predictor(x, ending.extent(x), *terms, smoothing, decomposition)
    if max_holes is not None:
        options = replace(options, max_holes=min(checks.size("max_holes", max_holes), x.size))
    iteration = Iteration(_step, column_means, gabriel_sweeps.holes_only, may_cycle=True)
    return iterate(iteration, x, observed, options, ending, lowered=lowered, tall=True)[0]


def predictor(x: Matrix, **options: Any) -> Predictor:
    """The predictor of `gabriel(x, **options)`, for the searches that need no sweeps."""
    defaults = inspect.signature(gabriel).parameters
    _, _, *names = inspect.signature(_predictor).parameters
    chosen = {name: defaults[name].default for name in names} | options
    return _predictor(x, Extent.of(x), **chosen)[0]
