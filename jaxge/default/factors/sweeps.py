"""The factor model of the additive fit's residuals, by variational updates with learned priors.

Each genotype and each environment has a vector z of terms: its effect, standardised; its slope on
the crossing levels' effects; and its factors. In units of the residuals' sd,

    r_ij = d_i + d_j + effect_i slope_j + slope_i effect_j + factors_i . factors_j + noise_ij

where d is what a level's effect gains over its least-squares value. The noise is Student's t, with
the scale noise_i noise_j / precision_ij. The z of one side are normal, with a covariance that is
estimated, and a genotype's effect is measured from its cohort's mean. A level's `mean` below holds
d, its slope and its factors.

References:
    Finlay and Wilkinson (1963), Australian Journal of Agricultural Research 14, 742-754.
    MacKay (1992), Neural Computation 4, 415-447, for the update of the noise.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxge.arrays.numpy_or_jax import each, namespace, rsqrt, scan
from jaxge.arrays.products import fused_sum, outer, stack
from jaxge.arrays.shapes import Scalar
from jaxge.default.factors import controls
from jaxge.default.factors.additive import ENVIRONMENTS, GENOTYPES, SIDES, Additive, Design
from jaxge.default.factors.cohorts import Cohorts
from jaxge.default.factors.controls import ForLevels, ForSide, Params, Vectors, bounded
from jaxge.kernels.cells import MOST_FILL, ListedCells, PerCell, PerLevel
from jaxge.kernels.definite import inverted

# What the learned multipliers start from, for genotypes and for environments. The shipped
# parameters were trained with these and with every other number below, so none may change.
_NOISE_CELLS, _GROWTH_WITH_NOISE, _FACTOR_VARIANCE = (12.0, 8.0), (0.15, 0.35), (1.0, 0.1)
_SLOPE_VARIANCE, _PSEUDO_LEVELS, _TAILS = 0.05, 3, 6


def factor_count(short: Any, fill: Any) -> Any:
    """For a table with this share of its cells, whose shorter side has so many levels."""
    xp: Any = jnp if isinstance(short, Array) else np
    by_size = xp.minimum(xp.minimum(short // 2 + 1, short // 5 + 6), controls.MOST_FACTORS)
    return xp.minimum(by_size, xp.maximum(10, xp.floor(100 * fill + 1e-4)))


class Belief(NamedTuple):
    """What is known of the levels of one side.

    Attributes:
        mean: Of each level's terms.
        covariance: Of those.
        noise: Each level's factor in the variance of its cells.
        leverage: The degrees of freedom that its terms take from a cell of precision 1.
        population: The prior covariance of z.
        memory: What the learned maps keep of each level.
        state: That, shrunk for them to read.
    """

    mean: Vectors
    covariance: Float[Array, "terms terms levels"]
    noise: PerLevel
    leverage: PerLevel
    population: Float[Array, "terms terms"]
    memory: Vectors
    state: Vectors


class Model(NamedTuple):
    """What stays fixed. Each pair is for the genotypes and for the environments.

    Attributes:
        design: Who was tested where.
        residuals: Of the additive fit.
        effects: Its effects, standardised.
        units: A residual's sd in units of those.
        variances: Of the terms, before any sweep.
        kinds: For each term: 0 the effect, 1 the slope, 2 a factor.
        active: 0 for the factors that the arrays' shape allows and the table does not, else 1.
    """

    design: Design
    residuals: PerCell
    effects: tuple[PerLevel, ...]
    units: tuple[Scalar, ...]
    variances: tuple[Float[Array, " terms"], ...]
    kinds: np.ndarray
    active: Float[Array, "terms 1"]

    @classmethod
    def of(cls, design: Design, fit: Additive, cohorts: Cohorts) -> "Model":
        """The model that corrects this fit."""
        xp = namespace(fit.residuals)
        rows, columns = design.levels
        e = columns.present * (fit.environments - columns.trusted_mean(fit.environments))
        effects = fit.genotypes - cohorts.means, e
        scales = [
            rsqrt(levels.trusted_mean(a * a) + fit.variance)
            for levels, a in zip(design.levels, effects, strict=True)
        ]
        most_fill = MOST_FILL if isinstance(design.cells, ListedCells) else 1
        term = np.arange(2 + int(factor_count(min(design.cells.shape), most_fill)))
        kinds, of_effects = (
            np.minimum(term, 2),
            (cohorts.genetic_variance * scales[0] ** 2, xp.ones((), e.dtype)),
        )
        variances = (
            stack([of_effects[side], _SLOPE_VARIANCE, _FACTOR_VARIANCE[side]]) for side in SIDES
        )
        fill = design.size / (rows.number * columns.number)
        active = term[:, None] < 2 + factor_count(xp.minimum(rows.number, columns.number), fill)
        return cls(
            design,
            fit.residuals,
            tuple(effects[side] * scales[side] for side in SIDES),
            tuple(xp.sqrt(fit.variance) * scale for scale in scales),
            tuple(by_kind(a.astype(e.dtype), kinds) for a in variances),
            kinds,
            active.astype(e.dtype),
        )

    def terms(self, side: int, mean: Vectors) -> Vectors:
        """The z of a side."""
        return namespace(mean).concatenate(
            [self.effects[side] + self.units[side] * mean[:1], mean[1:]]
        )

    def regressors(self, side: int, crossing: Vectors) -> Vectors:
        """What multiplies a level's d, slope and factors in each cell, from the crossing means."""
        effects = self.terms(1 - side, crossing)[:1]
        return namespace(crossing).concatenate(
            [1 + self.units[side] * crossing[1:2], effects, crossing[2:]]
        )

    def as_regressors(self, side: int, errors: Array) -> Array:
        """What errors of the crossing means, along the first axis, do to `regressors`."""
        swapped = self.units[side] * errors[1:2], self.units[1 - side] * errors[:1]
        return namespace(errors).concatenate([*swapped, errors[2:]])


def by_kind(values: Array, kinds: np.ndarray) -> Array:
    """For each term, from one value for the effect, one for the slope and one for all factors."""
    xp = namespace(values)
    factors = xp.broadcast_to(values[2:], (len(kinds) - 2, *values.shape[1:]))
    return xp.concatenate([values[:2], factors])


def fit_factors(
    params: Params, model: Model, fit: Additive, cohorts: Cohorts
) -> tuple[tuple[Belief, Belief], PerCell]:
    """Update the genotypes and the environments in turn. Also give the cells' last weights."""

    def sweep(state: Any, of_sweep: Array) -> tuple[tuple, None]:
        rows, columns, weights = state
        rows, _ = _updated(params, model, GENOTYPES, rows, columns, weights, of_sweep[0])
        columns, weights = _updated(
            params, model, ENVIRONMENTS, columns, rows, weights, of_sweep[1]
        )
        return (rows, columns, weights), None

    first: Any = *_first(params, model, fit, cohorts), model.design.precision
    step = sweep if isinstance(fit.residuals, np.ndarray) else jax.checkpoint(sweep)
    *beliefs, weights = scan(step, first, params["line_by_sweep"].swapaxes(0, 1))[0]
    return tuple(beliefs), weights


def _first(params: Params, model: Model, fit: Additive, cohorts: Cohorts) -> list[Belief]:
    """The start. The loadings are sines of the environments' features, so need no random key."""
    xp = namespace(fit.residuals)
    design, sd = model.design, xp.sqrt(fit.variance)
    cells, df_share = design.cells, xp.maximum(fit.df, 1) / design.size
    beliefs: list[Belief] = []
    for side in (ENVIRONMENTS, GENOTYPES):
        levels, r = design.levels[side], model.residuals
        regressor = cells.spread(model.effects[1 - side], 1 - side)
        for columns in beliefs:
            scale = cells.spread(rsqrt(columns.noise), ENVIRONMENTS)
            r, regressor = scale * r, scale * regressor
        products = design.precision * stack([r * r, r * r * r, r * regressor, regressor**2])
        rr, rrr, rx, xx = each(functools.partial(cells.totals, side=side), products)
        spread = (rr + 2) / (levels.cells * df_share + 2)
        of_values = (
            model.effects[side],
            xp.log(spread),
            2 * rx / (xx + 1) * rsqrt(spread),
            rrr / spread * rsqrt(spread * (6 * levels.weight + 1)),
            cohorts.means * model.units[side] / sd if side == GENOTYPES else 0 * spread,
        )
        of_design = (
            2 * rsqrt(levels.weight + 0.5),
            levels.cells / design.levels[1 - side].number,
            xp.log((levels.weight + 1) / (levels.mean(levels.weight) + 1)),
        )
        features = bounded(stack([*of_values, *of_design]), 4)
        memory = controls.linear(params["line_in"][side], features, cohorts.described[:, None])
        mean = xp.zeros_like(spread, shape=(len(model.kinds), len(spread)))
        if side == ENVIRONMENTS:
            signature = features[:4] * rsqrt(levels.mean(features[:4] ** 2) + 0.05)[:, None]
            angles = controls.linear(params["first_loadings"][: len(mean) - 2], signature)
            loadings = 0.4 * xp.sqrt(spread) * xp.sin(angles)
            mean = xp.concatenate([cohorts.shifts[None] / sd, mean[:1], loadings])
            mean = mean * (model.active * levels.present)
        noise = spread if side == ENVIRONMENTS else 1 + 0 * spread
        population, state = xp.diag(model.variances[side]), controls.state_of(memory)
        belief = Belief(mean, 0 * outer(mean), noise, levels.per_weight, population, memory, state)
        beliefs.insert(0, belief)
    return beliefs


def _updated(
    params: Params,
    model: Model,
    side: int,
    old: Belief,
    crossing: Belief,
    weights: PerCell,
    of_sweep: Array,
) -> tuple[Belief, PerCell]:
    """A side's terms, noise, population and memory; and the cells' weights under Student's t."""
    xp = namespace(weights)
    design, levels = model.design, model.design.levels[side]
    cells, others = design.cells, design.levels[1 - side]
    pooled = xp.concatenate([levels.mean(old.state), others.mean(crossing.state)])
    own, shared, message = controls.for_update(params, side, old.state, pooled, of_sweep)
    prior = _Prior.of(model, side, old, own)
    x = model.regressors(side, crossing.mean)
    # What a cell would be if this level's d, slope and factors were 0.
    known = stack([xp.ones_like(old.noise), model.effects[side]])
    target = model.residuals - cells.products(known, crossing.mean[:2], side)
    mean, covariance, df = _terms(model, side, old, crossing, weights, x, target, prior, shared)
    mean = mean + own.stride / 2 * (mean - old.mean)

    squares = xp.square(target - cells.products(mean, x, side))
    squares = squares / cells.spread(crossing.noise, 1 - side)
    misfit = cells.totals(weights * squares, side)
    left = levels.cells - df - levels.weight * design.means(crossing.leverage, side)
    left = (left + xp.sqrt(left * left + xp.square(0.2 * levels.cells + 1e-3))) / 2
    typical = levels.mean(misfit + 0.02 * old.noise) / levels.mean(left + 0.02).clip(1e-3) + 1e-4
    pseudo = _NOISE_CELLS[side] * shared.noise_cells * xp.exp(own.noise_cells)
    noise = (misfit + pseudo * typical * xp.exp(own.noise)) / (left + pseudo)

    z = model.terms(side, mean)
    slope = 3 * z[1] * rsqrt(noise)
    interaction = fused_sum(z[2:] * ((x[2:] * others.present) @ x[2:].T @ z[2:]), 0) / others.number
    positive = (misfit / typical + 1) / (left + 1), noise, 1 + slope**2, 1 + 3 * interaction / noise
    surprise = xp.square(misfit / typical - left) / (4 * left + 4)
    plain = stack([z[0], slope, z[0] * slope, surprise, 2 * df / (levels.cells + 1)])
    found = xp.concatenate([xp.log(stack(positive)), bounded(plain, 4)])
    memory = controls.remembering(params, side, old.memory, old.state, found, message)
    population = _population(model, side, z, covariance, prior, shared)
    leverage, state = df * levels.per_weight, controls.state_of(memory)

    tails = 1 + _TAILS * shared.tails[0]
    inflation = levels.mean(levels.cells) / levels.mean(left).clip(1e-3)
    outlying = design.precision * squares * cells.spread(inflation / noise, side)
    new = Belief(mean, covariance, noise, leverage, population, memory, state)
    return new, design.precision * (tails + 1) / (tails + outlying)


class _Prior(NamedTuple):
    """A level's (z - `centre`) x `scale` has the population's covariance; `unit` is dz / dmean."""

    centre: Vectors
    scale: Vectors
    unit: Float[Array, "terms 1"]

    @classmethod
    def of(cls, model: Model, side: int, old: Belief, own: ForLevels) -> "_Prior":
        xp = namespace(old.noise)
        typical = model.design.levels[side].mean(old.noise).clip(1e-9)
        growth = _GROWTH_WITH_NOISE[side] * xp.log(old.noise / typical)
        logs = stack([own.effect_sd, own.slope_sd + growth, own.factor_sd + growth])
        centres = 0.2 * stack([own.effect_mean, own.slope_mean, 0 * growth])
        unit = xp.where(model.kinds == 0, model.units[side], 1)[:, None]
        return cls(by_kind(centres, model.kinds), by_kind(xp.exp(-logs), model.kinds), unit)


def _terms(
    model: Model,
    side: int,
    old: Belief,
    crossing: Belief,
    weights: PerCell,
    x: Vectors,
    target: PerCell,
    prior: _Prior,
    shared: ForSide,
) -> tuple[Vectors, Array, PerLevel]:
    """Each level's Bayesian regression on the x: its mean, covariance and degrees of freedom.

    With w a cell's weight over its noise, P the prior precision and E a posterior mean,

        covariance = (P + sum of w E[x x'])^-1
        mean       = covariance (P prior mean + sum of w E[x target])
    """
    xp = namespace(x)
    cells, present, size = model.design.cells, model.design.levels[side].present, len(x)

    def summed(values: PerCell, of_crossing: Array) -> Array:
        flat = (of_crossing / crossing.noise).reshape(-1, len(crossing.noise))
        return cells.sums(values, flat.T, side).T.reshape(*of_crossing.shape[:-1], -1) / old.noise

    of_levels, of_factors = shared.crossing_inflation**0.25
    damping = xp.where(model.kinds < 2, of_levels, of_factors)[:, None]
    with_x = model.as_regressors(side, crossing.covariance * outer(damping))
    x_covariance = model.as_regressors(side, xp.swapaxes(with_x, 0, 1))
    fitted = summed(weights, outer(x))
    corrections = summed(weights, xp.concatenate([x_covariance, xp.swapaxes(with_x[:, :2], 0, 1)]))

    precision = inverted(old.population)[0]
    offset = prior.scale * (prior.centre - (model.kinds == 0)[:, None] * model.effects[side])
    evidence = summed(weights * target, x) + prior.unit * prior.scale * (precision @ offset)
    evidence = evidence - (corrections[size] + corrections[size + 1] * model.effects[side])
    absent = xp.eye(size, dtype=x.dtype)[..., None] * (1 - present)
    information = (
        fitted + corrections[:size] + precision[..., None] * outer(prior.unit * prior.scale)
    )
    covariance = inverted(information + absent)[0] * outer(model.active) * present
    return fused_sum(covariance * evidence, 1), covariance, fused_sum(covariance * fitted, (0, 1))


def _population(
    model: Model, side: int, z: Vectors, covariance: Array, prior: _Prior, shared: ForSide
) -> Float[Array, "terms terms"]:
    """The mean of E[z z'] over the levels and some pseudo-levels."""
    xp = namespace(z)
    levels = model.design.levels[side]
    deviations = levels.present * prior.scale * (z - prior.centre)
    within = (covariance * outer(prior.unit * prior.scale)) @ levels.present
    pseudo = by_kind(_PSEUDO_LEVELS * shared.pseudo_levels, model.kinds)
    expected = pseudo * model.variances[side] * by_kind(shared.population, model.kinds)
    scatter = deviations @ deviations.T + xp.sqrt(shared.own_inflation) * within + xp.diag(expected)
    return scatter * outer(rsqrt(levels.number + pseudo))
