"""The variance components of the model across environments.

They come from REML. Where each cell's error variance k is known, the cell has the weight
1 / (t + k), and the variance t of its own interaction is the one at which REML's residual variance
is 1 (Paule and Mandel 1982). Censored cells are drawn afresh for each of several fits, whose
variances are averaged: stochastic EM.
"""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxge.arrays.padding import rounded_up
from jaxge.decision.limits import Censored, StandIns
from jaxge.decision.units import GENOTYPE, PerUnit, Units, by_cell_name
from jaxge.errors import ArgumentError
from jaxge.files.errors import TrialError
from jaxge.mixed.design import Design, mixed_design
from jaxge.mixed.reml import reml

# A limit on the rough count of operations in one fit: plots times dense effects, and the work in
# the genotypes' blocks. It is meant to keep a fit within a minute on one core.
_MOST_WORK = 4e9
# Fits with censored cells, of which the later ones are averaged; and the most fits for t.
_ROUNDS, _AVERAGED = 12, 7
ERROR, ERROR_OF_MEANS, REST = "error", "error of a cell's mean", "other interaction and error"


class Components(NamedTuple):
    """The fitted variances.

    Attributes:
        variances: Of each term, and then of the residual's parts; NaN if it cannot be estimated.
        noise: Each unit's residual variance.
        stand_ins: For the censored units.
        environments: How many the variances were estimated from.
    """

    variances: pd.Series
    noise: PerUnit
    stand_ins: StandIns
    environments: int


def is_too_large(units: Units, share: float = 1) -> bool:
    """Whether REML would take more than this share of its limit."""
    try:
        _, groups, group_size, dense = _design(units).sizes
    except ArgumentError:
        return True
    work = (groups * group_size**2 + 30 * len(units.y)) * (dense + groups / 30)
    return work > share * _MOST_WORK


def fit_components(units: Units, times: Float[np.ndarray, " p"] | None) -> Components:
    """From all units or, if those are too many, from the environments with the latest `times`."""
    fitted = _affordable(units, times)
    design, rng = _design(units.only(fitted)), np.random.default_rng(0)
    stand_ins, y, censored = StandIns.at_limits(units), units.y, units.censored.any()
    own_interaction, found = 0.0 if units.errors is None else np.median(units.errors), []
    for _ in range(_ROUNDS):
        spread = units.spread if units.errors is None else units.errors + own_interaction
        variances, scale = _fit(y[fitted], 1 / spread[fitted], design)
        # Values without any noise would leave the equations singular.
        scale = max(scale, 1e-9 * (units.y.var() or 1) / np.median(spread))
        found.append((variances, scale, scale * own_interaction))
        settled = (
            units.errors is None or abs(scale - 1) < 0.01 or not max(own_interaction, scale > 1)
        )
        own_interaction = max(own_interaction + (scale - 1) / np.mean(1 / spread[fitted]), 0)
        if censored:
            model = Censored(units, variances.fillna(0), scale * spread)
            stand_ins = model.improved(stand_ins, 5)
            y = model.drawn(stand_ins, rng)
        elif settled:
            break
    found = found[-_AVERAGED:] if censored else found[-1:]
    variances, scale, own_interaction = (sum(a) / len(found) for a in zip(*found, strict=True))
    if units.errors is None:
        noise, residual = scale * units.spread, {ERROR if units.are_plots else REST: scale}
    else:
        noise = own_interaction + scale * units.errors
        typical = 1 / np.mean(1 / noise) - own_interaction
        residual = {by_cell_name(units.terms): own_interaction, ERROR_OF_MEANS: typical}
    environments = len(np.unique(units.environment[fitted]))
    variances = pd.concat([pd.Series(variances)[list(units.terms)], pd.Series(residual)])
    return Components(variances, noise, stand_ins, environments)


def _affordable(units: Units, times: Float[np.ndarray, " p"] | None) -> np.ndarray:
    """Flags of the units that REML is fitted to."""
    kept = np.ones(len(units.y), bool)
    if not is_too_large(units):
        return kept
    order = units.environment if times is None else times[units.environment]
    for share in 0.7 ** np.arange(1, 12):
        kept = order >= np.quantile(order, 1 - share, method="lower")
        if len(np.unique(order[kept])) > 2 and not is_too_large(units.only(kept), 0.25):
            return kept
    raise TrialError(
        f"the trial is too large for variance components, with {len(units.y):,} values; "
        "analyse a few years at a time"
    )


def _design(units: Units) -> Design:
    """Padded, so that trials of like size share a compiled program."""
    fixed, random = (
        {name: _padded(pd.factorize(codes)[0], mode="edge") for name, codes in terms.items()}
        for terms in ({"environment": units.environment}, units.terms)
    )
    return mixed_design(fixed, random, padded=len(units.y) < 2000)


def _padded(values: np.ndarray, **how: object) -> np.ndarray:
    return np.pad(values, (0, rounded_up(len(values)) - len(values)), **how)  # type: ignore[call-overload]


def _fit(y: PerUnit, weights: PerUnit, design: Design) -> tuple[pd.Series, float]:
    """The variances of the terms, and the residual variance at a weight of 1."""
    with jax.enable_x64():
        y = _padded(y, constant_values=np.nan)
        fit = jax.device_get(reml(y, design, weights=_padded(weights)))
    if not fit.converged or np.isnan(fit.variances[GENOTYPE]):
        raise TrialError(
            "the trial has too few values to estimate a variance between genotypes"
            if fit.df < 2 or fit.converged
            else "the variance components did not converge"
        )
    variances = pd.Series({name: float(fit.variances[name]) for name in design.order})
    return variances, float(fit.residual_variance)
