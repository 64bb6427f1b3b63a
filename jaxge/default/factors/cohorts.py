"""The means of cohorts: genotypes that were tested together may share an advantage.

    y_ij = e_j + m_i + g_i + noise,    m_i = sum_j W_ij u_j + gain x (year of i's first trial)

The e are fixed, and all else is random. W_ij is cell ij's share of its genotype's weight. With D
the environments' weights, C their concurrence and S = D^-1/2 C D^-1/2,

    u = D^-1/2 (a_1 S + a_2 S^2 + a_3 S^4 + a_4 S^8) z,    z ~ N(0, I)

S has an eigenvalue near 1 for each weak link in the design, and its other ones are small. So m
varies only across weak links, and under random holes it vanishes. Five learned priors `a`, from
none to large, are averaged by their marginal likelihoods.

A genotype that is grown again was lucky the first time, so the links overstate the trend. There are
two accounts of that.

- The first has no gain, and shrinks m by the factor 1 - t / sqrt(mean(m^2) + t^2). The threshold t
  is what luck is expected to add: it grows with the number of cohorts, the noise in a genotype's
  mean, and the correlation of how often it was grown with how well it did.
- The second needs years. It has the gain, and W u is cleared of its regression on the genotypes'
  mean years. That is right if genotypes were selected on this table alone, and understates the
  trend if the breeder knew more.

A likelihood cannot judge between them, so with years each has half the weight.

References:
    Yates (1940), Annals of Eugenics 10, 317-325, on the recovery of inter-block information.
    Piepho et al. (2014), Theoretical and Applied Genetics 127, 1009-1018, on the year of entry.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxge.arrays.numerics import epsilon
from jaxge.arrays.numpy_or_jax import constant, each, namespace, replaced, rsqrt
from jaxge.arrays.products import outer, stack
from jaxge.arrays.shapes import Matrix, PerEnvironment, PerGenotype, Scalar
from jaxge.default.factors import controls
from jaxge.default.factors.additive import ENVIRONMENTS, GENOTYPES, Additive, Design
from jaxge.default.factors.controls import COHORT_PRIORS, Params
from jaxge.kernels.cells import gram
from jaxge.kernels.definite import inverted

Square: TypeAlias = Float[Array, "short short"]
Priors: TypeAlias = Float[Array, "priors short short"]

# Added to the ratio of noise to genetic variance, which keeps an additive table's equations sound.
_LEAST_RATIO = 0.01
# The prior sd of the gain, in genetic sds a year: a judgement, wide enough for any programme.
_GAIN_SD = 0.3
# Scales t, so that simulated programmes of many designs get about their true trend. It is not
# learned, because the least error comes with a trend that is too small.
_LUCK = 0.75
# With cohorts of this many genotypes t is halved, as the priors then take much of the luck away.
_SMALL_COHORT = 16
# Keeps the regression on the mean years sound where all genotypes have about the same.
_LEAST_YEAR_VARIANCE = 0.001


class Cohorts(NamedTuple):
    """The posterior.

    Attributes:
        means: The m.
        shifts: What the genotypes' being random adds to the least-squares e.
        genetic_variance: Of g.
        described: Numbers that describe the table, free of its units.
        covariance: Of the terms that make m.
        response: How each e falls with each of those terms.
        link_variance: Of each cell's prediction, from the uncertainty of those terms.
    """

    means: PerGenotype
    shifts: PerEnvironment
    genetic_variance: Scalar
    described: Float[Array, " features"]
    covariance: Float[Array, "terms terms"]
    response: Float[Array, "p terms"]
    link_variance: Matrix


class _Time(NamedTuple):
    """What the years add.

    Attributes:
        entry: The year of each genotype's first trial, centred, times the gain's prior sd.
        years: Of the environments, centred.
        mean_year: Of each genotype's cells.
        slope: Its product with a value for each genotype is their regression on `mean_year`.
    """

    entry: PerGenotype
    years: PerEnvironment
    mean_year: PerGenotype
    slope: PerGenotype

    @classmethod
    def of(cls, design: Design, years: PerEnvironment) -> "_Time":
        xp = namespace(design.precision)
        rows, columns = design.levels
        years = xp.where(columns.present > 0, years, 0)
        years -= columns.weight @ years / columns.weight.sum().clip(1e-9)
        first = xp.where(design.cells.table(design.precision) > 0, years, xp.inf).min(1)
        first, mean_year = xp.where(rows.present > 0, first, 0), design.means(years, GENOTYPES)
        squares = rows.weight @ xp.square(mean_year) + _LEAST_YEAR_VARIANCE * design.size
        entry = _GAIN_SD * rows.present * (first - rows.mean(first))
        return cls(entry, years, mean_year, rows.weight * mean_year / squares)


class _Setting(NamedTuple):
    """What both ways of solving read. Covariances are in units of the genetic variance."""

    design: Design
    fit: Additive
    ratio: Scalar
    genetic_variance: Scalar
    scale: Float[Array, " short"]
    walk: Square
    smoothers: Priors
    log_weights: Float[Array, " priors"]
    time: _Time | None
    luck: Scalar


def fit_cohorts(
    params: Params, design: Design, fit: Additive, years: PerEnvironment | None
) -> Cohorts:
    """Fit the model above. Without `years` it has no gain."""
    xp = namespace(fit.residuals)
    few = design.levels[design.short]
    scale = xp.sqrt(few.per_weight + 1 - few.present)
    powers = [walk := scale[:, None] * design.concurrence * scale]
    for _ in range(3):
        powers.append(powers[-1] @ powers[-1])
    groups = xp.maximum(xp.trace(powers[1]), 1)
    genetic_variance, luck, described = _described(design, fit, xp.trace(walk), groups)
    multiplier, log_weights = controls.for_table(params, described)
    genetic_variance *= xp.exp(multiplier)
    # So scaled, the variance of a cohort's mean does not depend on its number of cells.
    sizes = xp.exp(params["cohort_priors"] / 2) * xp.sqrt(design.size / groups) / 4
    ratio = fit.variance / genetic_variance
    setting = _Setting(
        design,
        fit,
        ratio + _LEAST_RATIO,
        genetic_variance,
        scale,
        walk,
        xp.tensordot(sizes, stack(powers), 1),
        log_weights,
        None if years is None else _Time.of(design, years),
        luck,
    )
    solve = _among_environments if design.short == ENVIRONMENTS else _among_genotypes
    means, shifts, *uncertainty = solve(setting)
    rows, columns = design.levels
    centre = columns.trusted_mean(shifts)
    shifts = columns.present * (shifts - centre) * ratio / setting.ratio
    return Cohorts(
        rows.present * (means + centre), shifts, genetic_variance, described, *uncertainty
    )


def loadings(design: Design, years: PerEnvironment | None) -> Float[Array, "n terms"]:
    """How each genotype's m depends on the terms of `Cohorts.covariance`."""
    xp = namespace(design.precision)
    identity = xp.eye(len(design.concurrence), dtype=design.concurrence.dtype)
    if design.short == GENOTYPES:
        return identity
    shares = design.means(identity, GENOTYPES)
    return shares if years is None else xp.column_stack([shares, _Time.of(design, years).entry])


def _described(
    design: Design, fit: Additive, trace: Scalar, groups: Scalar
) -> tuple[Scalar, Scalar, Array]:
    """The genetic variance within cohorts, the threshold t, and the features of the table."""
    xp = namespace(fit.residuals)
    (rows, columns), g, variance = design.levels, fit.genotypes, fit.variance
    n, p, size = rows.number, columns.number, design.size
    companions = design.means(design.means(g, ENVIRONMENTS), GENOTYPES)
    overall, df = rows.trusted_mean(g * g), xp.maximum(n - 2 * trace + groups, 0)
    within = (n * rows.trusted_mean(xp.square(g - companions)) + overall) / (df + 1)
    noise = variance * (rows.trusted_mean(rows.per_weight) + 1e-6)
    excess = within - noise
    genetic_variance = (excess + xp.hypot(excess, 3 * noise * rsqrt(n))) / 2
    rarity = 1 / (rows.weight + 1) - rows.trusted_mean(1 / (rows.weight + 1))
    together = xp.square(rows.trusted_mean(rarity * (g - companions)))
    selection = together / ((rows.trusted_mean(rarity * rarity) + 1e-6) * (within + noise)) + 1e-4
    luck = _LUCK * (groups - 0.99) * noise * xp.sqrt(selection / (within + noise))
    luck *= n / (n + _SMALL_COHORT * groups)
    e = fit.environments - columns.trusted_mean(fit.environments)
    squares = (
        4 * variance / (within + variance),
        4 * variance / (columns.trusted_mean(e * e) + variance),
        4 * (within + variance) / (within + variance + overall) + 1e-6,
        *(9 / count for count in (n, p, fit.df + 4)),
        *(4 * count / size for count in (n, p)),
        xp.square(size / (n * p)),
        4 / (groups + 1),
        4 * selection,
    )
    return genetic_variance, luck, xp.sqrt(stack(squares))


def _averaged(
    setting: _Setting,
    of_genotypes: Callable[[Array], PerGenotype],
    means: Array,
    covariances: Priors,
    log_likelihoods: Array,
) -> tuple[Array, Square]:
    """The mean and the covariance of the mixture of the posteriors, which come by account."""
    xp = namespace(means)
    logs = log_likelihoods.reshape(-1, COHORT_PRIORS) + setting.log_weights
    weights = xp.exp(logs - constant(logs.max(1, keepdims=True)))
    weights /= weights.sum(1, keepdims=True)
    first = weights[0] @ means[:COHORT_PRIORS]
    rows, m = setting.design.levels[GENOTYPES], of_genotypes(first)
    spread = rows.trusted_mean(xp.square(m - rows.trusted_mean(m))) + epsilon(m) ** 2
    luck = first * setting.luck * rsqrt(spread + xp.square(setting.luck))
    shares = weights.ravel() / len(weights)
    mean = shares @ means - luck / len(weights)
    within = setting.genetic_variance * xp.tensordot(shares, covariances, 1)
    return mean, within + (means - mean).T * shares @ (means - mean)


def _among_environments(setting: _Setting) -> tuple[Array, ...]:
    """For a tall table: absorb g and then e, and solve for u and the gain.

    A genotype's mean has the precision 1 / (1 + ratio / weight) about m_i + sum_j W_ij e_j.
    """
    xp = namespace(setting.walk)
    design, ratio, time = setting.design, setting.ratio, setting.time
    (rows, columns), g = design.levels, setting.fit.genotypes
    shrunk = 1 / (rows.weight + ratio)

    def by_environment(values: PerGenotype) -> PerEnvironment:
        return columns.weight * design.means(shrunk * values, ENVIRONMENTS)

    between = gram(design.cells, design.precision, shrunk * rows.per_weight, ENVIRONMENTS)
    with_e, among, right_side = between, between, by_environment(g)
    evidence, roots = right_side, setting.scale[:, None] * setting.smoothers
    # Nothing is known of a constant in u, so its wide prior would only magnify rounding errors.
    roots = columns.present[:, None] * (roots - columns.mean(roots.mT)[:, None])
    if time:
        slope = design.cells.totals(
            design.precision * design.cells.spread(time.slope * rows.per_weight, GENOTYPES),
            ENVIRONMENTS,
        )
        roots = xp.concatenate([roots, roots - time.years[:, None] * (slope @ roots)[:, None]])
        beside, weighted = by_environment(time.entry), rows.weight * shrunk * time.entry
        with_e = xp.column_stack([between, beside])
        among = xp.vstack([with_e, xp.append(beside, weighted @ time.entry)])
        evidence = xp.append(right_side, weighted @ g)
        roots = replaced(xp.pad(roots, ((0, 0), (0, 1), (0, 1))), np.s_[COHORT_PRIORS:, -1, -1], 1)
    of_e = inverted(design.information / ratio + between + xp.diag(1 - columns.present))[0]
    response = of_e @ with_e
    information, evidence = among - with_e.T @ response, evidence - right_side @ response

    def posterior(root: Square) -> tuple[Array, Square, Scalar]:
        inverse, logdet = inverted(xp.eye(len(root), dtype=g.dtype) + root.T @ information @ root)
        mean = (covariance := root @ inverse @ root.T) @ evidence
        return mean, covariance, (evidence @ mean / setting.genetic_variance - logdet) / 2

    def of_genotypes(terms: Array) -> PerGenotype:
        return design.means(terms[: len(right_side)], GENOTYPES) + (
            terms[-1] * time.entry if time else 0
        )

    terms, covariance = _averaged(setting, of_genotypes, *each(posterior, roots))
    means = of_genotypes(terms)
    # The variance of e_j less the mean e of the genotype's own environments.
    among_shifts = response @ covariance @ response.T
    crossed = design.means(among_shifts, GENOTYPES)
    own = design.cells.totals(design.precision * design.cells.taken(crossed), GENOTYPES)
    variance = xp.diagonal(among_shifts) - 2 * crossed + (own * rows.per_weight)[:, None]
    return (
        means,
        of_e @ right_side - response @ terms,
        covariance,
        response,
        xp.maximum(variance, 0),
    )


def _among_genotypes(setting: _Setting) -> tuple[Array, ...]:
    """For a wide table: the same model, from the least-squares g and their covariance."""
    xp = namespace(setting.walk)
    design, time, g = setting.design, setting.time, setting.fit.genotypes
    rows, identity = design.levels[GENOTYPES], xp.eye(len(g), dtype=g.dtype)
    centring = xp.diag(rows.present) - outer(rows.present) / rows.number
    around_m, centred = identity + setting.ratio * setting.fit.covariance, centring @ g

    roots = setting.scale[:, None] * setting.smoothers
    if time:
        roots = xp.concatenate(
            [roots, roots - time.mean_year[:, None] * (time.slope @ roots)[:, None]]
        )
    priors = (centring @ roots) @ setting.walk @ (centring @ roots).mT
    if time:
        priors = replaced(priors, np.s_[COHORT_PRIORS:], priors[COHORT_PRIORS:] + outer(time.entry))

    def posterior(prior: Square) -> tuple[Array, Square, Scalar]:
        inverse, logdet = inverted(around_m + prior)
        gain, misfit = prior @ inverse, centred @ inverse @ centred / setting.genetic_variance
        return gain @ centred, gain @ around_m, -(misfit + logdet) / 2

    means, covariance = _averaged(setting, lambda m: m, *each(posterior, priors))
    # The share of the way from its least-squares effect to m that each genotype is shrunk.
    shrinkage = centring @ (identity - inverted(around_m)[0]) @ centring
    response = design.means(shrinkage, ENVIRONMENTS)
    own = design.means(response, GENOTYPES)
    moved = design.means(shrinkage @ covariance, ENVIRONMENTS)
    crossed = design.means(shrinkage @ covariance @ own.T, ENVIRONMENTS).T
    variance = (moved * response).sum(1) - 2 * crossed + (own @ covariance * own).sum(1)[:, None]
    means += rows.mean(g)
    return means, response @ (g - means), covariance, response, xp.maximum(variance, 0)
