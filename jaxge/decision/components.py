"""The variance components of the model across environments, by REML."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.decision.units import GENOTYPE, PerUnit, Units, by_cell_name
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError
from jaxge.mixed.design import Design, mixed_design
from jaxge.mixed.reml import fit_reml

ERROR, ERROR_OF_MEANS, REST = "error", "error of a cell's mean", "other interaction and error"


class Components(NamedTuple):
    """The fitted variances.

    Attributes:
        variances: Of each term, and then of the residual's parts; NaN if it cannot be estimated.
        noise: Each unit's residual variance.
        environments: How many the variances were estimated from.
    """

    variances: pd.Series
    noise: PerUnit
    environments: int


def design_of(units: Units) -> Design | None:
    """None if it is past the engine's limits."""
    random = {name: pd.factorize(codes)[0] for name, codes in units.terms.items()}
    try:
        return mixed_design({"environment": pd.factorize(units.environment)[0]}, random)
    except ArgumentError:
        return None


def fit_components(
    units: Units, design: Design | None, times: Float[np.ndarray, " p"] | None, enough: float = 0
) -> Components:
    """From all units or, without a design for those, from the environments of the latest `times`.

    Where the cells' errors are known, the residual is the interaction that is each cell's own.
    """
    fitted, design = (units, design) if design else _latest(units, times)
    known = fitted.extra + (0 if fitted.errors is None else fitted.errors)
    fit = fit_reml(fitted.y, design, 1 / fitted.spread, known, enough=enough)
    if not fit.converged or np.isnan(fit.variances[GENOTYPE]):
        raise TrialError(
            "the trial has too few values to estimate a variance between genotypes"
            if fit.df < 2 or fit.converged
            else "the variance components did not converge"
        )
    variances, own = {k: float(fit.variances[k]) for k in units.terms}, float(fit.residual_variance)
    # Values without any noise would leave the equations singular.
    least = 1e-9 * (units.y.var() or 1)
    if units.errors is None:
        own = max(own, least / np.median(units.spread))
        noise, variances[ERROR if units.are_plots else REST] = own * units.spread, own
    else:
        noise = np.maximum(own + units.errors, least)
        variances[by_cell_name(units.terms)] = own
        variances[ERROR_OF_MEANS] = 1 / np.mean(1 / noise) - own
    # So would a residual on the boundary, beside other terms that are not.
    noise = np.maximum(noise, 1e-6 * np.nansum([variances[name] for name in units.terms]))
    return Components(pd.Series(variances), noise, len(np.unique(fitted.environment)))


def _latest(units: Units, times: Float[np.ndarray, " p"] | None) -> tuple[Units, Design]:
    """As many of the latest environments as REML can take."""
    order = units.environment if times is None else times[units.environment]
    for share in 0.7 ** np.arange(1, 12):
        kept = order >= np.quantile(order, 1 - share, method="lower")
        if len(np.unique(order[kept])) > 2 and (design := design_of(units.only(kept))):
            return units.only(kept), design
    raise TrialError(
        f"the trial is too large for variance components, with {len(units.y):,} values; "
        "analyse a few years at a time"
    )
