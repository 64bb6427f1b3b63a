"""The trials on which the shipped parameters are trained: real and simulated, single and in series.

The shares and ranges are judgements, meant to span what breeders have.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

import jaxge
from experiments import series

REAL_SHARE, ODD_SITE_SHARE = 0.3, 0.08


class Grown(NamedTuple):
    table: np.ndarray
    signal: np.ndarray | None
    observed: np.ndarray | None


@functools.cache
def real_series():
    """The tables of each series, and its chance: small ones are not to be learned by heart."""
    grouped = series.index(trained_on=True).groupby("series")["file"]
    tables = [[series.table(file) for file in files] for _, files in grouped]
    sizes = np.array([sum(np.isfinite(table).sum() for table in own) for own in tables]) ** 0.25
    return tables, sizes / sizes.sum()


def _begun(shape, key):
    """Random numbers, and this shape or a smaller one."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return rng, *(max(2, int(np.ceil(side * (1 - 0.7 * rng.random() ** 2.5)))) for side in shape)


def _real(rng, n, p):
    """Part of a real table, if one is large enough."""
    every, chances = real_series()
    for _ in range(10):
        tables = every[rng.choice(len(every), p=chances)]
        table = tables[rng.integers(len(tables))] * (1 if rng.random() < 0.85 else -1)
        table = rng.permutation(table, axis=1)[:, :p]
        table = rng.permutation(table[np.isfinite(table).sum(1) > 1])[:n]
        if min(table.shape) > 1 and table.size > 0.4 * n * p:
            return table
    return None


def _simulated(key, shape, n, p):
    return jax.tree.map(lambda a: np.asarray(a)[:n, :p], jaxge.realistic_trial(key, *shape))


def trial(shape, programmes, key):
    """With this chance a programme; else a real or simulated trial, with holes to come."""
    rng, n, p = _begun(shape, key)
    if rng.random() < programmes:
        return _programme(rng, key, shape, max(n, 6), max(p, 4))
    if min(n, p) > 4 and rng.random() < ODD_SITE_SHARE:
        return _with_an_odd_site(rng, *_simulated(key, shape, n, p))
    table = _real(rng, n, p) if rng.random() < REAL_SHARE else None
    return _simulated(key, shape, n, p) if table is None else table


def _with_an_odd_site(rng, table, signal):
    """A positive trait that is some times as large at one site, where few may have been grown."""
    zero = table.mean() - rng.uniform(2.5, 8) * table.std()
    factors = np.ones(table.shape[1])
    factors[0] = np.exp(rng.uniform(0.4, 1.5) * rng.choice([1, -1], p=[0.8, 0.2]))
    grown = rng.random(table.shape) > rng.uniform(0.05, 0.4)
    if rng.random() < 0.7:
        grown[:, 0] = np.arange(len(table)) < rng.integers(2, 7)
    return Grown((table - zero) * factors, (signal - zero) * factors, grown)


def _programme(rng, key, shape, n, p):
    """Cohorts that come and go, perhaps with a trend, selection, regions and few checks.

    Either all its holes are to be predicted, or some of the cells that it grew.
    """
    groups = rng.random() < 0.2  # a few populations that may be far apart, and not a series
    years = rng.integers(2, 4) if groups else round(p / np.exp(rng.uniform(0.3, 2.4)))
    years = int(np.clip(years, 2, 20))
    year = np.sort(np.arange(p) % years)
    site = np.arange(p) - np.searchsorted(year, year)
    entry = rng.choice(years, n, p=rng.dirichlet(np.full(years, rng.choice([2, 30]))))

    if rng.random() < 0.35:
        noise = rng.normal(size=(n, p))
        signal = rng.normal(size=(n, 1)) * np.exp(0.5 * rng.normal()) + 3 * rng.normal(size=p)
    else:
        table, signal = _simulated(key, shape, n, p)
        noise = table - signal
    genetic_sd = (signal - signal.mean(0)).mean(1).std()
    for labels in (site, year):
        size = (rng.random() < 0.7) * rng.uniform(0.1, 0.9) * noise.std()
        signal = signal + size * rng.normal(size=(n, p))[:, labels]

    checks = int(np.clip(np.exp(rng.uniform(0, np.log(n / 4))), 1, 10))
    first, stay = entry.copy(), np.zeros(n, int)
    if groups or rng.random() < 0.6:
        checks = min(checks, rng.integers(1, 4)) if groups else checks
        first[:checks], stay[:checks] = 0, years
        entry[:checks] = rng.choice([0, years // 2])
    else:
        stay[:checks] = rng.integers(2, 2 + max(3, years // 2), checks)
        first[:checks] = entry[:checks] = np.linspace(0, years - 2, checks).astype(int)
    trend = (rng.random() < 0.85) * rng.normal(0.3, 0.2)
    luck = (rng.random() < 0.5) * rng.uniform(0, 0.6) * rng.normal(size=years)
    luck += groups * np.exp(0.3 + 0.8 * rng.normal()) * rng.normal(size=years)
    gain = genetic_sd * rng.choice([1, -1], p=[0.8, 0.2]) * (trend * entry + luck[entry])
    signal = signal + gain[:, None]
    table = signal + noise

    age = year - first[:, None]
    grown = (age >= 0) & (age < stay[:, None])
    offered = np.ones((n, p), bool)
    if rng.random() < 0.3 and site.max() > 2:
        regions = rng.integers(2, site.max())
        offered = (site + rng.integers(regions, size=(n, 1))) % regions < max(1, regions // 2)
    early = rng.random(p) < (1 if rng.random() < 0.6 else rng.uniform(0.4, 0.9))
    going_on, share, care = np.ones(n, bool), rng.uniform(0.15, 0.8), rng.choice([0.01, 0.7, 5])
    for stage in range(1 if groups else rng.integers(1, 6)):
        grown |= going_on[:, None] & (age == stage) & offered & (early | (stage > 0))
        centred = np.where(grown, table - table.mean(0) - gain[:, None], 0)
        merit = centred.sum(1) / np.maximum(grown.sum(1), 1)
        merit += care * genetic_sd * rng.normal(size=n)
        going_on &= merit >= np.quantile(merit[going_on], 1 - share)
    grown &= rng.random((n, p)) > (rng.random() < 0.5) * rng.uniform(0, 0.25)
    if groups or rng.random() < 0.55:
        return Grown(table, signal, grown)
    kept = grown & (rng.random((n, p)) > rng.uniform(0.1, 0.3))
    return Grown(np.where(grown, table, np.nan), signal, kept)
