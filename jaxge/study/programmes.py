"""Whole breeding programmes, simulated with a known genetic trend."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxge.arrays.numerics import compiled
from jaxge.arrays.shapes import Key, Mask, Matrix, Number, Scalar, TableLike
from jaxge.core import checks as arguments
from jaxge.errors import ArgumentError


class Programme(NamedTuple):
    """A simulated programme. The checks are the first rows, and the cohorts follow in order.

    Attributes:
        table: What every genotype would have given in every environment.
        signal: The table without its noise.
        observed: True in the cells that the programme grew.
        values: Each genotype's true main effect.
        entry: The year in which each genotype entered, from 0.
        is_check: True for the checks.
        year: Of each environment, from 0.
        site: Likewise.
    """

    table: Matrix
    signal: Matrix
    observed: Mask
    values: Float[Array, " n"]
    entry: Int[Array, " n"]
    is_check: Bool[Array, " n"]
    year: Int[Array, " p"]
    site: Int[Array, " p"]

    def trend(self, completed: TableLike) -> Scalar:
        """The slope of a table's row means on the year of entry, without the checks.

        `trend(signal)` is the trend that this programme really had.
        """
        table = arguments.as_floats(completed, "completed")
        if table.shape != self.table.shape:
            raise ArgumentError(f"completed has shape {table.shape}, not {self.table.shape}")
        return _slope(jnp.asarray(table).mean(1), self.entry, ~self.is_check)


@compiled()
def _slope(means: Float[Array, " n"], entry: Int[Array, " n"], among: Bool[Array, " n"]) -> Scalar:
    years = entry.astype(means.dtype)
    centred = among * (years - years.mean(where=among))
    return centred @ (means - means.mean()) / (centred @ centred)


def synthetic_programme(
    key: Key,
    *,
    years: int = 6,
    sites: int = 3,
    cohort: int = 12,
    checks: int = 4,
    stages: int = 3,
    selected: float = 0.25,
    trend: Number = 0.3,
    mean: Number = 10.0,
    genotype_sd: Number = 1.0,
    environment_sd: Number = 2.0,
    by_site_sd: Number = 0.5,
    by_year_sd: Number = 0.3,
    noise: Number = 1.0,
) -> Programme:
    """A programme in which a cohort enters each year, and its best are grown again.

    Genotype i, which entered in year c_i, gives at site s in year t

        y_ist = mean + trend c_i + g_i + (site_s + year_t + e_st) + gs_is + gt_it + noise_ist

    All terms are independent and normal, and the three of the environment are equally large. A
    genotype is grown at every site in its first year. The best of a cohort, by their mean so far,
    are grown the next year too, and so on. Checks are like the first cohort, and are always grown.

    Args:
        key: A random key.
        years: The table has `years * sites` environments.
        sites: The same in every year.
        cohort: The genotypes that enter each year.
        checks: How many link the years.
        stages: The most years that a genotype is grown.
        selected: The share of a stage that goes on, and at least one genotype.
        trend: The genetic gain a year, in the trait's units.
        mean: Of the first cohort.
        genotype_sd: Of g.
        environment_sd: Of the environment's three terms together.
        by_site_sd: Of gs.
        by_year_sd: Of gt.
        noise: Its standard deviation.

    Examples:
        >>> import jax, jaxge
        >>> programme = jaxge.synthetic_programme(jax.random.key(0))
        >>> programme.table.shape, programme.observed.sum(0)[::3].tolist()
        ((76, 18), [16, 19, 20, 20, 20, 20])
    """
    sizes = (
        arguments.size("years", years, 2),
        arguments.size("sites", sites),
        arguments.size("cohort", cohort),
        arguments.size("checks", checks, 0),
    )
    arguments.share("selected", selected)
    numbers = {"trend": trend, "mean": mean}
    sds = {"genotype_sd": genotype_sd, "environment_sd": environment_sd, "noise": noise}
    sds |= {"by_site_sd": by_site_sd, "by_year_sd": by_year_sd}
    for name, number in (numbers | sds).items():
        arguments.number(name, number, 0 if name in sds else -np.inf)
    later = np.arange(1, min(arguments.size("stages", stages), years))
    going_on = jnp.maximum(jnp.round(cohort * jnp.asarray(selected) ** later), 1)
    return _generate(key, numbers | sds, going_on, *sizes)


@compiled("years", "sites", "cohort", "checks")
def _generate(
    key: Key,
    given: dict[str, Number],
    going_on: Float[Array, " later_stages"],
    years: int,
    sites: int,
    cohort: int,
    checks: int,
) -> Programme:
    n, p = checks + years * cohort, years * sites
    year, site = np.divmod(np.arange(p), sites)
    entry, is_check = np.maximum(np.arange(n) - checks, 0) // cohort, np.arange(n) < checks
    # One draw for all terms, since each is a kernel to compile. The last row is the environments'.
    normal = jax.random.normal(key, (n + 1, 1 + sites + years + p))
    g, of_site, of_year, of_cell = jnp.split(normal, np.cumsum([1, sites, years]), 1)
    of_site, of_year = of_site[:, site], of_year[:, year]
    values = given["trend"] * entry + given["genotype_sd"] * g[:n, 0]
    environments = given["environment_sd"] * (of_site + of_year + of_cell)[n] / 3**0.5
    interaction = given["by_site_sd"] * of_site[:n] + given["by_year_sd"] * of_year[:n]
    signal = given["mean"] + values[:, None] + environments + interaction
    table = signal + given["noise"] * of_cell[:n]

    age = year - entry[:, None]
    grown = jnp.asarray(age == 0)
    for stage, count in enumerate(going_on, 1):
        # The rivals within a cohort were grown in the same environments, so their sums compare.
        present = (grown & (age == stage - 1)).any(1)
        sums = jnp.where(present, jnp.where(grown, table, 0).sum(1), -jnp.inf)
        places = jnp.argsort(jnp.argsort(-sums[checks:].reshape(years, cohort))).ravel()
        grown |= jnp.pad(places < count, (checks, 0))[:, None] & (age == stage)
    labels = map(jnp.asarray, (entry, is_check, year, site))
    return Programme(table, signal, grown | is_check[:, None], values, *labels)
