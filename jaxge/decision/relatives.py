"""How relatives are alike: in their values, and in how they react to an environment."""

import numpy as np

from jaxge.decision.units import PerUnit, Units
from jaxge.mixed.kinship import scaled_kinship
from jaxge.mixed.posterior import MOST_RELATED, Evidence, Relatives, Square


def relatives_of(kinship: Square, evidence: Evidence, units: Units, noise: PerUnit) -> Relatives:
    """The scaled kinship, and its part in the interaction.

    Relatives also react alike to an environment, which makes their means alike but will not come
    back elsewhere. With W the environments' shares in the means, that adds c (K - I) o W W' to the
    covariance of their noise. The variance c is the slope of the products of two genotypes'
    additive residuals on their kinship (Haseman and Elston 1972).
    """
    tested, n, p = evidence.tested, len(kinship), units.environment.max() + 1
    kinship = np.asarray(scaled_kinship(kinship, np.isin(np.arange(n), tested)))  # type: ignore[arg-type]
    cells, totals, weights = (units.genotype, units.environment), *np.zeros((2, n, p))
    np.add.at(weights, cells, ~units.censored / noise)
    np.add.at(totals, cells, ~units.censored / noise * units.y)
    rows = evidence.best(MOST_RELATED).tested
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
