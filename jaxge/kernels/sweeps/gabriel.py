"""Gabriel's predictor: which kernel computes it, and a sweep that visits only the holes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxge.arrays.lanes import any_in_batch
from jaxge.arrays.shapes import Masks, PyTree, Tables
from jaxge.core import filters
from jaxge.core.solver import Step, Sweep
from jaxge.core.table import StandardTable, standardise
from jaxge.kernels import decomposed, minors, ridge
from jaxge.kernels.minors import Rule


def predict(z: Tables, rule: Rule, holes: Masks | None = None) -> Tables:
    """Each cell of a standardised table from the others; given `holes`, at least those."""
    if rule.decomposition:
        return decomposed.predict_all(z, rule)

    def by_minors(z: Tables, rule: Rule) -> Tables:
        if holes is None or rule.max_holes is None:
            return minors.predict_all(z, rule)
        return minors.predict_some(z, holes, rule.max_holes, rule)

    return _ridge(z, rule, jax.checkpoint(by_minors)) if _is_ridge(rule) else by_minors(z, rule)


def holes_only(table: StandardTable, rule: Rule) -> tuple[Sweep, PyTree]:
    """The step in the holes alone, with each decomposition started from the last one's."""

    def predictor() -> Callable:
        return (decomposed if rule.decomposition else minors).hole_predictor(table.missing, rule)

    if _is_ridge(rule):

        def closed_sweep(y: Tables, _: tuple) -> Step:
            columns = standardise(y, extent=table.extent)
            predicted = _ridge(columns.z, rule, lambda z, _: predictor()(z, None)[0])
            return Step(columns.restore(predicted))

        return closed_sweep, ()

    predict_holes = predictor()

    def sweep(y: Tables, near: minors.Bases) -> Step:
        columns = standardise(y, extent=table.extent)
        z, near = predict_holes(columns.z, near)
        return Step(columns.restore(z), near)

    first = None if rule.decomposition else minors.first_bases(table.values)
    return sweep, first


def _is_ridge(rule: Rule) -> bool:
    return rule.filter is filters.ridge and rule.rule == "max" and rule.rank is None


def _ridge(z: Tables, rule: Rule, by_minors: Callable[[Tables, Rule], Tables]) -> Tables:
    """The closed form. With next to no penalty, the pseudo-inverse of each minor is needed."""
    closed = ridge.well_posed(z, rule.params)
    predicted = rule.weight * ridge.predict_all(z, jnp.where(closed, rule.params, 1))
    return lax.cond(
        any_in_batch(lax.stop_gradient(~closed)),
        lambda: jnp.where(closed, predicted, by_minors(z, rule)),
        lambda: predicted,
    )
