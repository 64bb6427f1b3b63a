"""The genotypes' values in several traits at once: multi-trait BLUP.

Each trait keeps its own mixed model, which gives a genotype one standardised score z of accuracy h
(`mixed.posterior.Records`). With u the genotype's standardised values and H = diag(h),

    z = H u + sqrt(I - H^2) e,    var(u) = G,    var(e) = R o O
    E[u | z] = G H S^-1 z,    var(u | z) = G - G H S^-1 H G,    S = var(z)

G and R are the genetic and the error correlations, and O is the overlap of the traits' cells. A
trait that the genotype lacks has h = 0. Each trait's level is estimated again, because a trait may
have been measured only on genotypes that were good in another.

For unrelated genotypes this is the BLUP from the traits' genotype means, given the differences
between environments. In complete tables it solves Henderson's multi-trait equations. Relatives and
cohorts inform each trait in its own model, and u is what they leave. The errors also allow for the
genetic variances and correlations being estimates.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxge.decision.across_trials import Analysis
from jaxge.decision.cells import overlaps
from jaxge.decision.correlations import Matrices, Matrix, error_correlations, genetic_correlations
from jaxge.decision.values import Values, draw_count
from jaxge.mixed.posterior import Records

PerTrait = Float[np.ndarray, "n traits"]
# Draws are made in parts of about this many numbers.
_PART = 2 * 10**6
# The step of a difference quotient in a correlation, and multiples of a genetic variance.
_STEP, _MULTIPLES = 1e-6, np.geomspace(1e-3, 1e3, 241)[:, None]


class Joint(NamedTuple):
    """`Values` of several traits.

    Attributes:
        estimates: The BLUPs, with a column for each trait.
        own: Times independent standard normal numbers, the errors that are a genotype's own.
        shared: Errors that genotypes share, in independent blocks: how much of the block each trait
            takes, and the block's terms.
        df: Of each trait.
        in_sd: A value over its true genetic sd has errors of this many times those over the
            estimated sd. They stay near 1 sd where that estimate is near 0.
        genetic: The genetic correlations.
        errors: Those of a cell's interaction plus error.
    """

    estimates: pd.DataFrame
    own: Matrices
    shared: list[tuple[PerTrait, Float[np.ndarray, "n terms"]]]
    df: Float[np.ndarray, " traits"]
    in_sd: Float[np.ndarray, " traits"]
    genetic: Matrix
    errors: Matrix

    def values(self, coefficients: Float[np.ndarray, " traits"]) -> Values:
        """Of this weighted sum of the traits."""
        shared = np.hstack(
            [(taken @ coefficients)[:, None] * terms for taken, terms in self.shared]
        )
        own = np.linalg.norm(coefficients @ self.own, axis=1)
        df = self.df[coefficients != 0].min(initial=self.df.max())
        return Values(
            self.estimates.index, self.estimates.to_numpy() @ coefficients, shared, own, df
        )

    def misses(self, rng: np.random.Generator) -> Iterator[Float[np.ndarray, "n traits draws"]]:
        """Joint draws of the true values less their estimates, a part at a time."""
        (n, traits), df = self.estimates.shape, self.df.min()
        mixing = np.dstack([self.own, *(taken for taken, _ in self.shared)])
        count, step = draw_count(n), max(_PART // (n * traits), 1)
        for size in np.diff([*range(0, count, step), count]):
            blocks = [terms @ rng.normal(size=(terms.shape[1], size)) for _, terms in self.shared]
            errors = mixing @ np.stack([*rng.normal(size=(traits, n, size)), *blocks], 1)
            yield errors * np.sqrt(df / rng.chisquare(df, size))


def genetic_sd(analysis: Analysis) -> float:
    """Of all the genotypes as one population."""
    return float(analysis.model.components["variance"].iloc[0] ** 0.5)


def joint_of(
    analyses: Mapping[str, Analysis], correlations: tuple[Matrix, Matrix] | None = None
) -> Joint:
    """Of all the traits' genotypes. Given genetic and error correlations are taken as exact."""
    each, cells = list(analyses.values()), [analysis.cells for analysis in analyses.values()]
    labels = each[0].values.labels.append([other.values.labels for other in each[1:]]).unique()
    separate, columns = zip(*(_for_all(analysis, labels) for analysis in each), strict=True)
    records, overlap = Records(*np.stack(columns, -1)), overlaps(cells, labels)
    # What relatives have explained of one trait, and not of another, no longer links the two.
    ratios = records.unexplained[:, :, None] / records.unexplained[:, None]
    linked = np.minimum(ratios, ratios.mT)
    noise = _outer(np.sqrt(1 - records.accuracy**2)) * overlap
    if correlations:
        (genetic, errors), std_errors = correlations, np.zeros((len(each), len(each)))
    else:
        errors, varies = error_correlations(cells), [genetic_sd(a) > 0 for a in each]
        signal = linked * _outer(records.accuracy * varies)
        genetic, std_errors = genetic_correlations(records, signal, noise, errors)
    change, covariance = _update(records, linked * genetic, noise * errors)
    in_sd = np.ones(len(each))
    if len(each) > 1 and not correlations:
        wider, standardised = np.stack([_widening(Records(*own)) for own in columns], -1)
        covariance, in_sd = covariance * _outer(wider), np.median(standardised / wider, 0)
    for k, analysis in enumerate(each):
        # A genotype that a trait's model has not met is of no known cohort.
        between = max(genetic_sd(analysis) ** 2 - analysis.genetic_variance, 0)
        covariance[~labels.isin(analysis.values.labels), k, k] += between
    own, shared = _errors(separate, each, covariance, errors * overlap.mean(0))
    for s, t in np.argwhere(np.triu(std_errors)):
        moved = genetic.copy()
        moved[[s, t], [t, s]] += _STEP
        slopes = (_update(records, linked * moved, noise * errors)[0] - change) / _STEP
        shared.append((std_errors[s, t] * slopes, np.ones((len(labels), 1))))
    estimates = np.column_stack([values.estimate for values in separate]) + change
    df = np.array([values.df for values in separate])
    table = pd.DataFrame(estimates, labels, list(analyses))
    return Joint(table, own, shared, df, in_sd, genetic, errors)


def _update(records: Records, prior: Matrices, noise: Matrices) -> tuple[PerTrait, Matrices]:
    """What the other traits add to the separate BLUPs, and the covariance of each one's errors."""
    h, slope = records.accuracy, records.score_slope
    inverse = np.linalg.inv(prior * _outer(h) + noise)
    gain, weighted = prior * h[:, None] @ inverse, slope[:, :, None] * inverse
    information = (weighted * slope[:, None]).sum(0)
    levels = np.linalg.solve(information, np.einsum("ist,it->s", weighted, records.score))
    scores = records.score - slope * levels
    change = records.sd * (np.einsum("ist,it->is", gain, scores) - h * scores)
    covariance = (prior - gain * h[:, None] @ prior) * _outer(records.sd)
    return change + (1 - records.value_slope) * levels, covariance


def _widening(records: Records) -> Float[np.ndarray, "2 n"]:
    """The factors by which a trait's standard errors grow, as its genetic variance is an estimate.

    If that variance is truly k times as large, a score has the variance s = 1 + (k - 1) h^2, and
    h z has the mean squared error m^2 (1 - h^2) / s + (m sqrt(k) / s - 1)^2 h^2 z^2. Here m is
    sqrt(k) for a value in the trait's unit, and then 1 for a value in true genetic sd. That is
    averaged over the posterior of k, under a uniform prior for a typical genotype's h^2.
    """
    h2, squares = records.accuracy**2, records.score**2
    typical = np.median(h2[records.score_slope != 0])
    k, s = _MULTIPLES, 1 + (_MULTIPLES - 1) * h2
    prior = np.log(k / (1 + (k - 1) * typical) ** 2).ravel()
    deviance = (np.log(s) + squares / s).sum(1) + np.log((records.score_slope**2 / s).sum(1))
    errors = [m**2 / s + (m * k**0.5 / s - 1) ** 2 * h2 * squares / (1 - h2) for m in (k**0.5, 1)]
    return np.sqrt(special.softmax(prior - deviance / 2) @ np.array(errors))


def _for_all(analysis: Analysis, labels: pd.Index) -> tuple[Values, np.ndarray]:
    """A trait's values and records for these genotypes. One that it has not met is average."""
    values, sd = analysis.values, analysis.genetic_variance**0.5
    rows = values.labels.get_indexer(labels)
    estimate, shared = (np.concatenate([a, a.mean(0)[None]])[rows] for a in values[1:3])
    records = np.column_stack([analysis.records, [0, 0, sd, 1, 0, 0]])[:, rows]
    return Values(labels, estimate, shared, np.append(values.own, sd)[rows], values.df), records


def _errors(
    separate: tuple[Values, ...], analyses: list[Analysis], covariance: Matrices, of_effects: Matrix
) -> tuple[Matrices, list[tuple[PerTrait, np.ndarray]]]:
    """The separate fits' errors, mixed so that they are correlated between traits.

    They keep their correlations between genotypes. Those of the environments' effects and the
    cohorts' means also keep their size, and get the correlations `of_effects`. The rest get each
    genotype's `covariance`.
    """
    sd = np.sqrt(np.einsum("itt->it", covariance))
    own, shared, effects = sd[:, :, None] * _root(covariance / _outer(sd)), [], []
    for k, (values, analysis) in enumerate(zip(separate, analyses, strict=True)):
        related = 0 if analysis.values.own.any() else len(analysis.values.labels)
        terms, rest = np.hsplit(values.shared, [values.shared.shape[1] - related])
        effects.append(terms)
        if related:
            met = (values.own == 0)[:, None]
            shared.append((own[:, :, k] * met / _sizes(rest)[:, None], rest))
            own[:, :, k] *= ~met
    sizes, root = np.column_stack([_sizes(terms) for terms in effects]), _root(of_effects)
    return own, shared + [
        (sizes * root[k] / sizes[:, [k]], terms) for k, terms in enumerate(effects)
    ]


def _sizes(terms: Float[np.ndarray, "n terms"]) -> Float[np.ndarray, " n"]:
    return np.linalg.norm(terms, axis=1).clip(1e-150)


def _outer(a: PerTrait) -> Matrices:
    return a[:, :, None] * a[:, None]


def _root(matrix: Float[np.ndarray, "*n traits traits"]) -> Float[np.ndarray, "*n traits traits"]:
    """The symmetric one, which does not depend on the traits' order."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0))[..., None, :] @ vectors.mT
