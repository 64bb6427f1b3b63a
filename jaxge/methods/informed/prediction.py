"""`impute` in full: limits first, then the table's own prediction, then relationships."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Key, Mask, Matrix
from jaxge.core.editions import edition
from jaxge.core.extent import Extent
from jaxge.core.loop import finite_table
from jaxge.methods.informed.knowledge import Knowledge, crossed
from jaxge.methods.informed.ordering import canonical_order
from jaxge.methods.informed.related import Related, fit_related, standardised
from jaxge.methods.learned import method as learned
from jaxge.methods.learned.network import Params
from jaxge.methods.shrinkage import Bounds, Prediction, relative_weights
from jaxge.methods.stacked import method as stacked
from jaxge.mixed.censored import fit_censored

# In standard deviations; a limit farther out than this is as good as none.
_NO_LIMIT = 1e4


class Table(NamedTuple):
    """A table in which the censored cells count as observed, at their expectations."""

    x: Matrix
    observed: Mask
    weights: Matrix | None


class Informed(NamedTuple):
    """A prediction, and what its draws need.

    Attributes:
        prediction: Of every cell.
        table: What the ordinary holes were predicted from.
        errors: Standardised errors of each draw, if relationships were used.
        with_censored: `(key, table) -> table`, with the censored cells drawn.
    """

    prediction: Prediction
    table: Table
    errors: Float[Array, "n draws p"] | None
    with_censored: Callable[[Key, Matrix], Matrix]


def predict(
    share: float,
    params: Params,
    table: Table,
    bounds: Bounds,
    knowledge: Knowledge | None,
    extent: Extent,
    draws: tuple[Key, int] | None = None,
) -> Informed:
    """`share` is the network's weight beside the stack."""
    knowledge = knowledge or Knowledge(None, None, None)
    limited = _Limited(table, knowledge.limits, bounds, extent) if knowledge.limits else None
    table = limited.table if limited else table
    errors = None
    if knowledge.relates:
        found, errors = _with_kernels(share, params, table, knowledge, extent, draws)
    else:
        found = _blend(share, params, table, extent)
    if limited is None:
        return Informed(found, table, errors, lambda _, drawn: drawn)
    return Informed(limited.into(found), table, errors, limited.drawn_into)


@compiled()
def within_limits(table: Table, limits: tuple[Matrix, Matrix]) -> Matrix:
    """The table with only its censored holes filled, which takes no network."""
    return _Limited(table, limits, (-jnp.inf, jnp.inf), Extent.of(table.x)).table.x


def _with_kernels(
    share: float,
    params: Params,
    table: Table,
    knowledge: Knowledge,
    extent: Extent,
    draws: tuple[Key, int] | None,
) -> Related:
    def fit(table: Table, knowledge: Knowledge) -> Related:
        def plain(kept: Mask) -> Prediction:
            return _blend(share, params, table._replace(observed=kept), extent)

        return fit_related(plain, *table, knowledge, extent, draws)

    if edition.value in (1, 2):
        return fit(table, knowledge)
    x, observed, weights = table
    relative = relative_weights(observed, jnp.ones_like(x) if weights is None else weights)[0]
    rows, columns = canonical_order(standardised(x, relative > 0)[0], relative, knowledge)
    kinship, environments = knowledge.kinship, knowledge.environments
    found, errors = fit(
        jax.tree.map(lambda a: a[rows][:, columns], table),
        Knowledge(
            None,
            None if kinship is None else kinship[jnp.ix_(rows, rows)],
            None if environments is None else environments[:, columns][:, :, columns],
        ),
    )

    def restored(a: Array) -> Array:
        return a[jnp.argsort(rows)][..., jnp.argsort(columns)]

    found = found._replace(fit=restored(found.fit), std_error=restored(found.std_error))
    return Related(found, None if errors is None else restored(errors))


def _blend(share: float, params: Params, table: Table, extent: Extent) -> Prediction:
    if share == 1:
        return learned.predict(params, *table, extent)
    stack = stacked.predict(*table, extent)
    if share == 0:
        return stack
    network = learned.predict(params, *table, extent)
    fit, std_error, weights = (
        share * getattr(network, name) + (1 - share) * getattr(stack, name)
        for name in ("fit", "std_error", "member_weights")
    )
    return stack._replace(
        fit=fit, std_error=std_error, member_weights=weights, finite=stack.finite & network.finite
    )


class _Limited:
    """The censored cells' fit, in the trait's units."""

    def __init__(
        self, table: Table, limits: tuple[Matrix, Matrix], bounds: Bounds, extent: Extent
    ) -> None:
        x, observed, weights = table
        relative, self.valid = relative_weights(
            observed, jnp.ones_like(x) if weights is None else weights.astype(x.dtype)
        )
        self.cells = extent.only(~observed & (jnp.isfinite(limits[0]) | jnp.isfinite(limits[1])))
        self.valid &= ~extent.only(
            crossed(limits, tuple(jnp.asarray(a, x.dtype) for a in bounds))
        ).any()
        self.limits = tuple(jnp.clip(limit, *bounds).astype(x.dtype) for limit in limits)
        self.units = units = finite_table(x, relative > 0, moving=True)[0]
        self.standard = [
            jnp.where(
                jnp.isfinite(limit),
                (jnp.where(jnp.isfinite(limit), limit, 0) - units.offset) / units.scale,
                none,
            )
            for limit, none in zip(self.limits, (-_NO_LIMIT, _NO_LIMIT), strict=True)
        ]
        self.fit = fit_censored(
            units.values, relative, self.cells, self.standard[0], self.standard[1]
        )
        self.mean = self._restored(self.fit.mean)
        # A limit that tells little leaves its cell with little weight.
        trust = jnp.where(self.cells, jnp.maximum(self.fit.certainty, 0) ** 2 + 1e-4, relative)
        self.table = Table(jnp.where(self.cells, self.mean, x), observed | self.cells, trust)

    def _restored(self, values: Matrix) -> Matrix:
        return jnp.clip(self.units.offset + self.units.scale * values, *self.limits)

    def into(self, found: Prediction) -> Prediction:
        std_error = self.units.scale * jnp.sqrt(self.fit.variance + jnp.finfo(self.mean.dtype).tiny)
        return found._replace(
            fit=jnp.where(self.cells, self.mean, found.fit),
            std_error=jnp.where(self.cells, std_error, found.std_error),
            finite=found.finite & self.valid,
        )

    def drawn_into(self, key: Key, drawn: Matrix) -> Matrix:
        own = self._restored(self.fit.draw(jax.random.fold_in(key, 1), *self.standard))
        return jnp.where(self.cells, own, drawn)
