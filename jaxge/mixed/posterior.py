"""The genotypes' values, given the variance components. It is for single fits, in NumPy.

With its interactions and errors absorbed, all that genotype i's plots say of its value v_i is one
mean. The effects b are those that genotypes share, such as environments, replicates and blocks:

    mean_i = v_i + X_i b + noise_i,    v ~ N(m, G),    G = s2 ((1 - r) I + r K)

The m are prior means, and K is the kinship. With S = G + var(noise),

    E[v | b] = m + G S^-1 (means - m - X b),    var(v | b) = G - G S^-1 G

and b is estimated from these means and from the differences within genotypes. For one population
of unrelated genotypes this solves Henderson's equations exactly. Otherwise s2 and r can be
estimated again, by REML on the means.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxge.kernels.definite import inverse_and_logdet
from jaxge.mixed.design import arranged
from jaxge.mixed.equations import Prior, eliminated, estimable_effects
from jaxge.mixed.search import Likelihood, Region, maximise

Square = Float[np.ndarray, "n n"]
PerPlot = Float[np.ndarray, " plots"]
# Relationships are weighed on at most this many genotypes, the best tested. It is a judgement that
# keeps the search to seconds.
MOST_RELATED = 1200
_OWN = "genotype"
_inverted: Any = inverse_and_logdet


class PriorMeans(NamedTuple):
    """Each genotype's prior mean is `means + loadings z`, for standard normal z."""

    means: Float[np.ndarray, " n"]
    loadings: Float[np.ndarray, "n terms"]

    @classmethod
    def none(cls, n: int) -> "PriorMeans":
        """For one population."""
        return cls(np.zeros(n), np.zeros((n, 0)))


class Evidence(NamedTuple):
    """What the plots say of the tested genotypes.

    Attributes:
        tested: Their rows in the table.
        means: One for each.
        noise: Its variance.
        shares: X, whose first columns are the fixed terms' levels, in their order.
        information: On b, from within the genotypes and from its prior.
        right_side: That goes with it.
        residuals: From all values v and the effects b to the plots' residuals, times V^-1.
    """

    tested: Int[np.ndarray, " tested"]
    means: Float[np.ndarray, " tested"]
    noise: Float[np.ndarray, " tested"]
    shares: Float[np.ndarray, "tested effects"]
    information: Float[np.ndarray, "effects effects"]
    right_side: Float[np.ndarray, " effects"]
    residuals: Callable[[np.ndarray, np.ndarray], PerPlot]

    @classmethod
    def of(
        cls,
        y: PerPlot,
        noise: PerPlot,
        genotype: Int[np.ndarray, " plots"],
        fixed: Mapping[str, np.ndarray],
        random: Mapping[str, tuple[np.ndarray, float]],
    ) -> "Evidence":
        """From values, their residual variances, and the other terms; the random with variances.

        It is what Henderson's equations leave with the genotypes fixed, and then eliminated.
        """
        tested, rows = np.unique(genotype, return_inverse=True)
        terms = {_OWN: (rows, 0.0)} | {k: term for k, term in random.items() if term[1] > 0}
        design = arranged(fixed, {k: codes for k, (codes, _) in terms.items()}, within=_OWN)
        own, weights = design.places[design.number(_OWN)], 1 / noise
        prior: Any = Prior.of(
            design,
            np.array([variance for _, variance in terms.values()]),  # type: ignore[arg-type]
            estimable_effects(design, weights),  # type: ignore[arg-type]
        )
        prior.fixed[own] = True
        equations: Any = eliminated(design, weights, prior)  # type: ignore[arg-type]
        first, nested, right_side = equations.forward(equations.right_sides(y[:, None]))
        means = equations.backward(first, nested, 0 * right_side)[own, 0]
        own = own - design.sizes.first
        shares = np.concatenate([a[:, 0] for a in equations.shares])
        variances = np.concatenate([a[:, 0, 0] for a in equations.groups])
        order = np.argsort(np.argsort(own))
        shares, variances = shares[order], variances[order]
        # An effect that the others account for gets a prior that holds it at 0.
        variance, is_fixed = (a[-len(right_side) :] for a in prior)
        precision = ~is_fixed / np.maximum(variance, 1e-16 * noise.min())

        def residuals(values: np.ndarray, effects: np.ndarray) -> PerPlot:
            right = nested.copy()
            right[own, 0] += (values[tested] - means + shares @ effects) / variances
            fit = equations.fit(equations.backward(first, right, effects[:, None]))
            return weights * (y - fit[:, 0])

        information = equations.information + np.diag(precision)
        return cls(tested, means, variances, shares, information, right_side[:, 0], residuals)

    def with_group(self, members: Bool[np.ndarray, " n"], variance: float) -> "Evidence":
        """With a last effect in b, for these genotypes. Beside `variance` its prior is flat."""
        information = np.pad(self.information, (0, 1))
        information[-1, -1] = 1e-6 / (variance + np.median(self.noise))
        shares = np.c_[self.shares, members[self.tested]]
        return self._replace(
            shares=shares, information=information, right_side=np.append(self.right_side, 0)
        )

    def best(self, most: int) -> "Evidence":
        """With only this many of the means, the most precise."""
        kept = np.sort(np.argsort(self.noise, stable=True)[:most])
        return self._replace(**{name: getattr(self, name)[kept] for name in self._fields[:4]})


class Relatives(NamedTuple):
    """A kinship, and what it adds to the covariance of the tested genotypes' noise."""

    kinship: Square
    interaction: Square


class Records(NamedTuple):
    """What each genotype's own mean adds to those of the others, given b and m.

    Before that mean is seen, the error of the genotype's value is `sd * u` for a standard normal u.

    Attributes:
        score: The mean's standardised difference from what the others predict; 0 if untested.
        accuracy: The correlation of the score with u.
        sd: The genetic sd, less what relatives explain.
        unexplained: That over the genetic sd.
        score_slope: How far the score falls if all environments' effects rise by 1.
        value_slope: How far v then falls.
    """

    score: Float[np.ndarray, " n"]
    accuracy: Float[np.ndarray, " n"]
    sd: Float[np.ndarray, " n"]
    unexplained: Float[np.ndarray, " n"]
    score_slope: Float[np.ndarray, " n"]
    value_slope: Float[np.ndarray, " n"]


class Posterior(NamedTuple):
    """The values are `values + shared z + own * z'`, and the effects b are `effects + with_b z`.

    With a kinship, the last n columns of `shared` take the place of `own`.
    """

    values: Float[np.ndarray, " n"]
    effects: Float[np.ndarray, " effects"]
    shared: Float[np.ndarray, "n terms"]
    own: Float[np.ndarray, " n"]
    with_b: Float[np.ndarray, "effects terms"]
    records: Records

    def with_group(self, members: Bool[np.ndarray, " n"]) -> "Posterior":
        """With the effect from `Evidence.with_group` moved from b into these genotypes' values."""
        values = self.values + members * self.effects[-1]
        shared = self.shared + np.outer(members, self.with_b[-1])
        return Posterior(
            values, self.effects[:-1], shared, self.own, self.with_b[:-1], self.records
        )


class _Means:
    """The model of the means, at given variances of the unrelated and the related part of v."""

    def __init__(
        self, evidence: Evidence, relatives: Relatives | None, own: float, related: float
    ) -> None:
        self.evidence, self.kinship, diagonal = evidence, None, evidence.noise + own
        self.solve: Callable[[np.ndarray], np.ndarray] = lambda a: (a.T / diagonal).T
        self.logdet, self.precision = np.log(diagonal).sum(), 1 / diagonal
        if relatives:
            among = np.ix_(evidence.tested, evidence.tested)
            self.kinship = relatives.kinship[among]
            whole = related * self.kinship + relatives.interaction[among]
            inverse, self.logdet = _inverted(whole + np.diag(diagonal))
            self.solve, self.precision = lambda a: inverse @ a, np.diag(inverse)
        self.solved = self.solve(evidence.shares)
        self.of_b, logdet = _inverted(evidence.information + evidence.shares.T @ self.solved)
        self.logdet += logdet

    def effects(self, gaps: np.ndarray, right_side: np.ndarray | float) -> np.ndarray:
        """The estimate of b, from the means less m."""
        return self.of_b @ (self.solved.T @ gaps + right_side)

    def likelihood(self, prior: Float[np.ndarray, " n"]) -> tuple[Any, ...]:
        """The fields of `Likelihood`, in the variances of v's one or two parts."""
        evidence, gaps = self.evidence, self.evidence.means - prior[self.evidence.tested]
        effects = self.effects(gaps, evidence.right_side)
        py = self.solve(gaps - evidence.shares @ effects)
        deviance = self.logdet + gaps @ py - evidence.right_side @ effects
        # P is S^-1 less `spent` times the transpose of `solved`.
        spent = self.solved @ self.of_b
        if self.kinship is None:
            trace = self.solve(np.ones(len(py))).sum() - np.vdot(spent, self.solved)
            working, traces = py[:, None], [trace]
        else:
            p = self.solve(np.eye(len(py))) - spent @ self.solved.T
            working, traces = np.c_[py, self.kinship @ py], [np.trace(p), np.vdot(p, self.kinship)]
        information = working.T @ (self.solve(working) - spent @ (self.solved.T @ working))
        return deviance, np.array(traces), py @ working, information


def genetic_variance(
    evidence: Evidence, prior: PriorMeans, relatives: Relatives | None, start: float
) -> tuple[float, float]:
    """The REML estimates of s2 and r."""
    evidence = evidence.best(MOST_RELATED) if relatives else evidence

    def likelihood(parts: Any) -> Likelihood:
        model = _Means(evidence, relatives, start * parts[0], start * parts[-1])
        deviance, traces, squares, information = model.likelihood(prior.means)
        return Likelihood(deviance, start * traces, start * squares, start**2 * information)

    first: Any = np.array([0.5, 0.5] if relatives else [1.0])
    # Without any variance of their own, genotypes would have no order or a singular posterior.
    region = Region(1e-3 * (np.arange(len(first)) == 0), 0 * first, first > 0)  # type: ignore[arg-type]
    parts = maximise(likelihood, first, region, len(evidence.means)).variances
    return float(start * parts.sum()), float(parts[1:].sum() / parts.sum())


def posterior(
    evidence: Evidence,
    prior: PriorMeans,
    relatives: Relatives | None,
    variance: float,
    share: float,
) -> Posterior:
    """At given s2 and r. It carries the uncertainty of b and of m."""
    model = _Means(evidence, relatives, variance * (1 - share), variance * share)
    tested, n = evidence.tested, len(prior.means)
    if relatives:
        genetic = variance * (share * relatives.kinship + (1 - share) * np.eye(n))
        gain = model.solve(genetic[tested]).T
        rest, own = np.linalg.cholesky(genetic - gain @ genetic[tested]), np.zeros(n)
    else:
        shrunk = variance / (evidence.noise + variance), (tested, np.arange(len(tested)))
        gain = sparse.csr_array(shrunk, (n, len(tested)))
        rest, own = np.zeros((n, 0)), np.full(n, variance**0.5)
        own[tested] *= np.sqrt(evidence.noise / (evidence.noise + variance))

    def predicted(
        m: np.ndarray, means: np.ndarray | float, right_side: np.ndarray | float
    ) -> tuple:
        effects = model.effects(gaps := means - m[tested], right_side)
        return m + gain @ (gaps - evidence.shares @ effects), effects

    of_b = np.linalg.cholesky(model.of_b)
    v_with_m, b_with_m = predicted(prior.loadings, 0, 0)
    values, effects = predicted(prior.means, evidence.means, evidence.right_side)
    # One mean's difference from its prediction by the others is (S^-1 gaps)_i / (S^-1)_ii.
    gaps, ones = (
        evidence.means - prior.means[tested] - evidence.shares @ effects,
        np.ones(len(tested)),
    )
    score, slope, explained = np.zeros((3, n))
    columns = model.solve(gaps), model.solve(ones), gain[tested, np.arange(len(tested))]
    score[tested], slope[tested], explained[tested] = columns / np.sqrt(model.precision)
    sd = np.sqrt(own**2 + np.square(rest).sum(1) + explained**2)
    unexplained = sd / np.sqrt(np.diag(genetic) if relatives else variance)
    return Posterior(
        values,
        effects,
        np.hstack([-(gain @ (evidence.shares @ of_b)), v_with_m, rest]),
        own,
        np.hstack([of_b, b_with_m, np.zeros((len(of_b), rest.shape[1]))]),
        Records(score, explained / sd, sd, unexplained, slope, gain @ ones),
    )
