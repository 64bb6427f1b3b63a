"""Censored cell means in the mixed model, by expectation propagation.

Each one is replaced by a stand-in: a value with an extra variance, which moves the cell's normal
prediction from all the others to the mean and variance of that prediction cut at its limits. The
model with these stand-ins is linear again.

References:
    Minka (2001), Expectation propagation for approximate Bayesian inference, UAI 17, 362-369.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from jaxge.decision.covariance import Covariance, indicators
from jaxge.decision.units import PerUnit, Units

# All stand-ins move at once, so each takes only this share of its step.
_DAMPING = 0.6
# Stands in for an infinite limit, in standard deviations.
_FAR = 1e4


class StandIns(NamedTuple):
    """Every unit's value, and its extra variance, which is 0 unless it is censored."""

    y: PerUnit
    extra: PerUnit

    @classmethod
    def at_limits(cls, units: Units) -> "StandIns":
        """A start."""
        return cls(units.y, units.censored * units.y.var())


class Censored:
    """The model of cell means at given variances. `prior` is each unit's genotype's prior mean."""

    def __init__(
        self,
        units: Units,
        variances: Mapping[str, float],
        noise: PerUnit,
        prior: PerUnit | float = 0,
    ) -> None:
        self.units, self.variances, self.noise, self.prior = units, variances, noise, prior
        self.environments = indicators(units.environment)

    def _covariance(self, stand_ins: StandIns) -> Covariance:
        return Covariance(self.noise + stand_ins.extra, self.units.terms, self.variances)

    def _projected(self, covariance: Covariance, y: PerUnit) -> PerUnit:
        """V^-1 (y - the environments' effects, by generalised least squares)."""
        x = self.environments
        information = linalg.cho_factor(covariance.between(x, x).toarray())
        return covariance.solve(y - x @ linalg.cho_solve(information, x.T @ covariance.solve(y)))

    def improved(self, stand_ins: StandIns, sweeps: int) -> StandIns:
        """After this many sweeps, or once they have settled."""
        at = np.flatnonzero(self.units.censored)
        y, extra = (a.copy() for a in stand_ins)
        for _ in range(sweeps):
            covariance = self._covariance(StandIns(y, extra))
            total = 1 / covariance.inverse_diagonal(at)
            mean = y[at] - total * self._projected(covariance, y - self.prior)[at]
            sd = np.sqrt(np.maximum(total - extra[at], self.noise[at]))
            limits = ((side[at] - mean) / sd for side in (self.units.lower, self.units.upper))
            shift, kept = _truncated_moments(*limits)
            old = np.array([1 / extra[at], (y[at] - mean) / extra[at]])
            step = np.array([(1 - kept) / sd**2, shift / sd]) / kept - old
            precision, pull = old + _DAMPING * step
            y[at], extra[at] = mean + pull / precision, 1 / precision
            if np.abs((step[1] - shift * sd * step[0]) * sd * kept).max() < 1e-4:
                break
        return StandIns(y, extra)

    def expected(self, stand_ins: StandIns) -> PerUnit:
        """Each unit's expected value."""
        residuals = self._projected(self._covariance(stand_ins), stand_ins.y - self.prior)
        return stand_ins.y - stand_ins.extra * residuals

    def drawn(self, stand_ins: StandIns, rng: np.random.Generator) -> PerUnit:
        """A joint draw: a simulated trial, plus the expected value of its gap to the real one."""
        loadings = self._covariance(stand_ins).loadings
        own, extra = np.sqrt([self.noise, stand_ins.extra]) * rng.normal(size=(2, len(self.noise)))
        simulated = loadings @ rng.normal(size=loadings.shape[1]) + own
        return simulated + self.expected(stand_ins._replace(y=stand_ins.y - simulated - extra))


def _truncated_moments(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a standard normal value between limits, also far in a tail."""
    lower, upper = np.clip([lower, upper], -_FAR, _FAR)
    sign = np.where(lower + upper > 0, -1, 1)
    a, b = np.sort(sign * np.array([lower, upper]), 0)
    a = np.minimum(a, b - 1e-3)
    log_a, log_b = special.log_ndtr([a, b])
    log_mass = log_b + np.log(-np.expm1(log_a - log_b))
    at_a, at_b = np.exp(-np.square([a, b]) / 2 - log_mass) / np.sqrt(2 * np.pi)
    mean = np.clip(at_a - at_b, a, b)
    variance = 1 + a * at_a - b * at_b - mean**2
    most = np.minimum((b - a) ** 2 / 12, np.maximum(-b, 1 + 1e-6) ** -2.0)
    return sign * mean, np.clip(variance, 1e-8, np.maximum(most, 1e-8))
