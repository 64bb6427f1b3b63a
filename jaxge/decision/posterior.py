"""The genotypes' values, given the variance components.

With its interactions and errors absorbed, all that genotype i's plots say of its value v_i is one
mean. The effects b are the environments, replicates and blocks, which genotypes share:

    mean_i = v_i + X_i b + noise_i,    v ~ N(m, G),    G = s2 ((1 - r) I + r K)

The m are the cohorts' means, and K is the kinship. With S = G + var(noise),

    E[v | b] = m + G S^-1 (means - m - X b),    var(v | b) = G - G S^-1 G

and b is estimated from these means and from the differences within genotypes. For one population
of unrelated genotypes this solves Henderson's equations exactly. Otherwise s2 and r are estimated
again here, by REML on the means.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, optimize, sparse

from jaxge.decision.cohorts import PriorMeans
from jaxge.decision.covariance import Covariance, indicators
from jaxge.decision.units import GENOTYPE, PerUnit, Units, is_interaction

Square = Float[np.ndarray, "n n"]
# The variances are estimated on at most this many genotypes, the best tested: with a kinship, and
# without. Both are judgements that keep the search to seconds.
_MOST_RELATED, _MOST_UNRELATED = 1200, 6000


class Evidence(NamedTuple):
    """What the plots say of the tested genotypes.

    Attributes:
        tested: Their rows in the table.
        means: One for each.
        noise: Its variance.
        shares: X, whose first columns are the environments.
        information: On b, from within the genotypes and from its prior.
        pull: The right side that goes with it.
        residuals: From all values v and the effects b to the units' residuals, times V^-1.
    """

    tested: Int[np.ndarray, " tested"]
    means: Float[np.ndarray, " tested"]
    noise: Float[np.ndarray, " tested"]
    shares: Float[np.ndarray, "tested effects"]
    information: Float[np.ndarray, "effects effects"]
    pull: Float[np.ndarray, " effects"]
    residuals: Callable[[np.ndarray, np.ndarray], PerUnit]

    @classmethod
    def of(cls, units: Units, y: PerUnit, noise: PerUnit, variances: dict) -> "Evidence":
        """From values, their residual variances, and the variances of the terms."""
        terms = {k: codes for k, codes in units.terms.items() if k != GENOTYPE and variances[k] > 0}
        own = {name: terms.pop(name) for name in list(terms) if is_interaction(name)}
        covariance = Covariance(noise, own, variances)
        tested, rows = np.unique(units.genotype, return_inverse=True)
        z, shared = indicators(rows), list(map(indicators, (units.environment, *terms.values())))
        x = sparse.hstack(shared, "csr")
        priors = np.repeat([0, *(1 / variances[k] for k in terms)], [a.shape[1] for a in shared])
        precision, crossed = z.T @ covariance.solve(np.ones(len(y))), covariance.between(z, x)
        means, shares = z.T @ covariance.solve(y) / precision, crossed / precision[:, None]
        return cls(
            tested,
            means,
            1 / precision,
            shares.toarray(),
            (covariance.between(x, x) - crossed.T @ shares).toarray() + np.diag(priors),
            x.T @ covariance.solve(y - means[rows]),
            lambda v, b: covariance.solve(y - v[units.genotype] - x @ b),
        )

    def best(self, most: int) -> "Evidence":
        """With only this many of the means, the most precise."""
        kept = np.sort(np.argsort(self.noise, stable=True)[:most])
        return self._replace(**{name: getattr(self, name)[kept] for name in self._fields[:4]})


class Relatives(NamedTuple):
    """A kinship, and what it adds to the covariance of the tested genotypes' noise."""

    kinship: Square
    interaction: Square


class Posterior(NamedTuple):
    """The values are `values + shared z + own * z'`, and the effects b are `effects + with_b z`."""

    values: Float[np.ndarray, " n"]
    effects: Float[np.ndarray, " effects"]
    shared: Float[np.ndarray, "n terms"]
    own: Float[np.ndarray, " n"]
    with_b: Float[np.ndarray, "effects terms"]


class _Means:
    """The model of the means, at given s2 and r."""

    def __init__(
        self, evidence: Evidence, relatives: Relatives | None, variance: float, share: float
    ) -> None:
        self.evidence, diagonal = evidence, evidence.noise + variance * (1 - share)
        self.solve: Callable[[np.ndarray], np.ndarray] = lambda a: (a.T / diagonal).T
        self.logdet = np.log(diagonal).sum()
        if relatives:
            among = np.ix_(evidence.tested, evidence.tested)
            whole = variance * share * relatives.kinship[among] + relatives.interaction[among]
            factor = linalg.cho_factor(whole + np.diag(diagonal))
            self.solve = lambda a: linalg.cho_solve(factor, a)
            self.logdet = 2 * np.log(np.diag(factor[0])).sum()
        self.solved = self.solve(evidence.shares)
        self.root = linalg.cholesky(evidence.information + evidence.shares.T @ self.solved)

    def effects(self, gaps: np.ndarray, pull: np.ndarray | float) -> np.ndarray:
        """The estimate of b, from the means less m."""
        return linalg.cho_solve((self.root, False), self.solved.T @ gaps + pull)

    def deviance(self, prior: Float[np.ndarray, " n"]) -> float:
        """Minus twice the restricted log-likelihood, less constants."""
        gaps = self.evidence.means - prior[self.evidence.tested]
        explained = np.square(self.root @ self.effects(gaps, self.evidence.pull)).sum()
        logdet = self.logdet + 2 * np.log(np.diag(self.root)).sum()
        return logdet + gaps @ self.solve(gaps) - explained


def genetic_variance(
    evidence: Evidence, prior: PriorMeans, relatives: Relatives | None, start: float
) -> tuple[float, float]:
    """The REML estimates of s2 and r."""
    evidence = evidence.best(_MOST_RELATED if relatives else _MOST_UNRELATED)

    def deviance(log_ratio: float, share: float = 0) -> float:
        return _Means(evidence, relatives, start * np.exp(log_ratio), share).deviance(prior.means)

    if not relatives:
        best = optimize.minimize_scalar(deviance, bounds=(-7, 2), options={"xatol": 0.005})
        return start * np.exp(best.x), 0.0
    first = deviance(0, 0.5)
    best = optimize.minimize(
        lambda point: deviance(*point) - first,
        [0, 0.5],
        method="L-BFGS-B",
        bounds=[(-7, 3), (0, 0.99)],
        options={"eps": 1e-4, "ftol": 1e-4},
    )
    return start * np.exp(best.x[0]), best.x[1]


def posterior(
    evidence: Evidence,
    prior: PriorMeans,
    relatives: Relatives | None,
    variance: float,
    share: float,
) -> Posterior:
    """At given s2 and r. It carries the doubt about b and about m."""
    model, tested, n = _Means(evidence, relatives, variance, share), evidence.tested, len(prior[0])
    if relatives:
        genetic = variance * (share * relatives.kinship + (1 - share) * np.eye(n))
        gain = model.solve(genetic[tested]).T
        rest, own = linalg.cholesky(genetic - gain @ genetic[tested], lower=True), np.zeros(n)
    else:
        gain = (
            variance * indicators(tested, n).T @ sparse.diags_array(model.solve(tested * 0 + 1.0))
        )
        rest, own = np.zeros((n, 0)), np.full(n, variance**0.5)
        own[tested] *= np.sqrt(evidence.noise / (evidence.noise + variance))

    def predicted(m: np.ndarray, means: np.ndarray | float, pull: np.ndarray | float) -> tuple:
        effects = model.effects(gaps := means - m[tested], pull)
        return m + gain @ (gaps - evidence.shares @ effects), effects

    of_b = linalg.solve_triangular(model.root, np.eye(len(model.root)))
    v_with_m, b_with_m = predicted(prior.doubt, 0, 0)
    values, effects = predicted(prior.means, evidence.means, evidence.pull)
    return Posterior(
        values,
        effects,
        np.hstack([-(gain @ (evidence.shares @ of_b)), v_with_m, rest]),
        own,
        np.hstack([of_b, b_with_m, np.zeros((len(of_b), rest.shape[1]))]),
    )


def relatives_of(kinship: Square, evidence: Evidence, units: Units, noise: PerUnit) -> Relatives:
    """The kinship, centred and of unit variance, and its part in the interaction.

    Relatives also react alike to an environment, which makes their means alike but will not come
    back elsewhere. With W the environments' shares in the means, that adds c (K - I) o W W' to the
    covariance of their noise. The variance c is the slope of the products of two genotypes'
    additive residuals on their kinship (Haseman and Elston 1972).
    """
    tested, n, p = evidence.tested, len(kinship), units.environment.max() + 1
    means = kinship[:, tested].mean(1)
    kinship = kinship - means[:, None] - means + means[tested].mean()
    kinship /= np.diag(kinship)[tested].mean() or 1
    cells, totals, weights = (units.genotype, units.environment), *np.zeros((2, n, p))
    np.add.at(weights, cells, ~units.censored / noise)
    np.add.at(totals, cells, ~units.censored / noise * units.y)
    rows = evidence.best(_MOST_RELATED).tested
    residuals, weights = totals[rows] / weights[rows].clip(1e-300), weights[rows]
    for axis in (0, 1) * 20:
        total = weights.sum(axis, keepdims=True).clip(1e-300)
        residuals -= (weights * residuals).sum(axis, keepdims=True) / total
    free = np.sqrt(1 - weights / weights.sum(1, keepdims=True).clip(1e-300))
    between = kinship[np.ix_(rows, rows)] * (1 - np.eye(len(rows)))
    signal, size = weights * free * residuals, weights * free**2
    slope = np.vdot(signal, between @ signal) / (np.vdot(size, between**2 @ size) or 1)
    shares = np.zeros((n, p))
    shares[tested] = evidence.shares[:, :p]
    # The noise must keep a variance of its own.
    most = 0.95 * np.min(evidence.noise / np.square(shares[tested]).sum(1))
    return Relatives(kinship, np.clip(slope, 0, most) * (kinship - np.eye(n)) * (shares @ shares.T))
