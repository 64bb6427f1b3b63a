"""Gabriel's predictor: which kernel computes it, and a sweep that visits only the holes."""

from jaxge.arrays.shapes import Masks, Tables
from jaxge.core.loop import Shortcut, Step
from jaxge.core.table import Table, standardise
from jaxge.kernels import decomposed, minors
from jaxge.kernels.eigen import first_basis
from jaxge.kernels.minors import Rule


def predict(z: Tables, rule: Rule, holes: Masks | None = None) -> Tables:
    """Each cell of a standardised table from the others; given `holes`, at least those."""
    if rule.decomposition:
        return decomposed.predict_all(z, rule)
    if holes is None or rule.max_holes is None:
        return minors.predict_all(z, rule)
    return minors.predict_some(z, holes, rule.max_holes, rule)


def holes_only(table: Table, rule: Rule) -> Shortcut:
    """The step in the holes alone, with each decomposition started from the last one's."""
    _, p, lanes = table.values.shape
    kernel = decomposed if rule.decomposition else minors
    predict_holes = kernel.hole_predictor(table.missing, rule)

    def sweep(y: Tables, near: minors.Bases) -> Step:
        columns = standardise(y, extent=table.extent)
        z, near = predict_holes(columns.z, near)
        return Step(columns.restore(z), near)

    return Shortcut(
        sweep, None if rule.decomposition else first_basis(p - 1, table.values, p, lanes)
    )
