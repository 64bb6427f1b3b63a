"""Each genotype's value at each location, lasting and in a future year."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxge.decision.values import Values
from jaxge.posing.posed import Posed

Cells = Float[np.ndarray, "n p"]


def by_location(
    posed: Posed,
    values: Values,
    expected: Cells,
    residuals: Cells,
    precision: Cells,
    variances: tuple[float, float, float],
) -> pd.DataFrame:
    """A row for each genotype and location: the location's mean + v + genotype x location.

    The `variances` are of genotype x location, x year, and x both. `expected` is E + v, and
    `precision` is that of each cell's mean about its first two interactions. The BLUP of genotype x
    location is its variance times the sum of its cells' `residuals`. If it would follow a shift of
    all the genotype's cells by the share k, the error's variance is

        (1 - k)^2 var(v) + var(genotype x location | v)

    and the uncertainty of the location's mean. A future year, of the location's usual level, adds
    the other two variances.
    """
    trial, lasting = posed.trial, variances[0]
    (place, places), (year, years) = (
        pd.factorize(np.array(labels, object)) for labels in (trial.locations, trial.years)
    )
    member = np.eye(len(places))[place]

    def mean(table: Cells | float) -> Float[np.ndarray, "n places"]:
        frame = pd.DataFrame(np.broadcast_to(table, residuals.shape).T)
        return frame.groupby(place).mean().to_numpy().T

    weights = np.zeros((len(residuals), len(places), len(years)))
    np.add.at(weights.transpose(1, 2, 0), (place, year), precision.T)
    follows, remaining = _given_the_value(weights, *variances[:2])
    # A location's mean rests on its genotypes, each as far as it was tested there.
    there = weights.sum(2)
    level = 1 / (there / (1 + lasting * there)).sum(0) * (1 - 1 / len(places))
    variance = (1 - follows) ** 2 * (values.std_error[:, None] ** 2 + level) + remaining
    blups = mean(expected) + lasting * residuals @ member
    t, bounds = special.stdtrit(values.df, 0.975), [mean(side) for side in posed.problem.bounds]
    now, future = t * np.sqrt(variance), t * np.sqrt(variance + sum(variances[1:]))
    shifts = {"blup": 0, "low": -now, "high": now, "future_low": -future, "future_high": future}
    frame = pd.DataFrame(
        {name: np.clip(blups + shift, *bounds).ravel() for name, shift in shifts.items()},
        pd.MultiIndex.from_product([values.labels, places], names=["genotype", "location"]),
    )
    frame.insert(1, "std_error", np.sqrt(variance).ravel())
    return frame


def _given_the_value(
    weights: Float[np.ndarray, "n places years"], of_place: float, of_year: float
) -> tuple[Float[np.ndarray, "n places"], Float[np.ndarray, "n places"]]:
    """k and var(genotype x location | v), from each genotype's equations, places absorbed."""
    at_place, in_year = weights.sum(2), weights.sum(1)
    alone = of_place / (1 + of_place * at_place)
    shares, identity = weights * alone[..., None], np.eye(weights.shape[2])
    information = in_year[..., None] * identity - weights.mT @ shares
    through_years = shares @ (of_year * np.linalg.inv(identity + of_year * information))
    left = in_year - (shares * at_place[..., None]).sum(1)
    follows = alone * at_place - (through_years * left[:, None]).sum(2)
    return follows, alone + (through_years * shares).sum(2)
